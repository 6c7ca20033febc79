"""What the columns of field maps are called."""

import re

#: Columns that hold a field other than a static B.
OTHER_FIELDS = {
    "E": "an electric field",
    "H": "the field strength H",
    "V": "a voltage",
    "|B|": "only the magnitude of B",
}

_NAMES = {
    r"([xyzr])(?:pos|position|coord|coordinate)?|(?:pos|position)([xyzr])": "{}",
    r"rho|radius": "r",
    r"(?:re|real|r)?b([xyzr])(?:re|real|z|field)?|bfield([xyzr])|([xyzr])re|vector([xyz])": "B{}",
    r"magneticfluxdensity,?([xyzr])component": "B{}",
    r"brho": "Br",
    r"b(?:phi|theta|φ|θ)(?:re)?": "Bphi",
    r"(?:im|imag)b[xyzr]|b?[xyzr](?:im|imag)": "imaginary",
    r"b|bfield|field": "B",
    r"\|b\||magb|bmag|bmod|normb|bnorm|absb|babs": "|B|",
    r"distance|position|pos|s|length|arclength": "distance",
    r"(?:re|im|r)?e[xyzr](?:re|im)?|\|e\||e|mage|norme": "E",
    r"(?:re|im|r)?h(?:[xyzr]|phi)(?:re|im)?|\|h\||h|magh|normh": "H",
    r"v|voltage|potential": "V",
}


def vocabulary(name: str) -> str | None:
    """Return the quantity that a column's name means, such as "Bz" for COMSOL's "mf.bz"."""
    name = re.sub(r"^(re|real|im|imag)?(?:[a-z]\w*\.)+(?=\w)", r"\1", name[:100])
    for pattern, quantity in _NAMES.items():
        if match := re.fullmatch(pattern, name):
            return quantity.format("".join(match.groups("")))
    return None
