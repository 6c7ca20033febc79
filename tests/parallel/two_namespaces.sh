#!/bin/bash
# Run a case on two "machines", which are network namespaces with a veth pair between them, and
# compare it with a run on one rank. This needs root, Open MPI and iproute2.
#
#     sudo tests/parallel/two_namespaces.sh [PYTHON]
set -euo pipefail
python=$(realpath --no-symlinks "$(command -v "${1:-.venv/bin/python}")")
case_file=$(realpath "$(dirname "$0")/../../configs/triode_3d.toml")
work=$(mktemp -d)
name=hpcsim$$
trap 'ip netns delete "$name-1"; ip netns delete "$name-2"; rm -r "$work"' EXIT

ip netns add "$name-1"
ip netns add "$name-2"
ip -n "$name-1" link add wire type veth peer name wire netns "$name-2"
for end in 1 2; do
    ip -n "$name-$end" address add "192.0.2.$end/24" dev wire
    ip -n "$name-$end" link set wire up
    ip -n "$name-$end" link set lo up
done

# This stands in for ssh. With a host name of its own, the other end shares no memory with this one.
cat >"$work/agent" <<AGENT
#!/bin/sh
shift
exec ip netns exec "$name-2" unshare --uts sh -c "hostname second; \$*"
AGENT
chmod +x "$work/agent"

run=("$python" -m hpcsim run "$case_file" --set "grid.spacing=0.5 mm" --set beam.0.particles=30000)
"${run[@]}" -o "$work/one" >/dev/null
ip netns exec "$name-1" timeout 600 mpirun --allow-run-as-root -n 2 --host 192.0.2.1,192.0.2.2 \
    --bind-to none --mca plm_rsh_agent "$work/agent" --mca pml ob1 --mca btl self,tcp \
    --mca btl_tcp_if_include wire --mca oob_tcp_if_include wire "${run[@]}" -o "$work/two" >/dev/null
sent=$(ip netns exec "$name-1" cat /sys/class/net/wire/statistics/tx_bytes)

"$python" - "$work" "$sent" <<'PYTHON'
import json, sys
one, two = (json.load(open(f"{sys.argv[1]}/{name}/summary.json")) for name in ("one", "two"))
beams = [summary["planes"]["exit"]["protons"] for summary in (one, two)]
worst = max(abs(beams[1][key] / beams[0][key] - 1) for key in ("current", "x_rms", "xp_rms"))
print(f"{int(sys.argv[2]) / 1e6:.0f} MB went one way over the wire; the beams differ by {worst:.1e}.")
sys.exit(not (two["ranks"] == 2 and int(sys.argv[2]) > two["parallel"]["bytes_sent"] and worst < 1e-3))
PYTHON
