"""Small field maps and particle files, laid out as other programs save them."""

import struct

import numpy as np
from scipy.special import i0, i1

SPACE = np.array([-0.01, 0, 0.01]), np.array([-0.02, 0.005]), np.array([0, 0.01, 0.03, 0.04])
HALF_PLANE = np.linspace(0, 0.01, 6), np.linspace(-0.04, 0.04, 17)


def nodes(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def linear(points):
    """A field without divergence or curl (T), which interpolation keeps exactly."""
    return points @ [[1, 4, 0], [4, 2, 5], [0, 5, -3]] + [0.1, 0.2, 0.3]


def round_wave(points):
    r, z = 50 * points.T
    return 0.1 * np.column_stack([i1(r) * np.sin(z), i0(r) * np.cos(z)])


def text(*columns, between=" ", form="{:.9g}"):
    rows = np.column_stack(columns)
    return "".join(between.join(map(form.format, row)) + "\n" for row in rows)


def in_space(length=1.0, field=1.0, **options):
    return text(nodes(*SPACE) / length, linear(nodes(*SPACE)) / field, **options)


def in_half_plane(*more, length=0.01, field=1e-4, **options):
    points = nodes(*HALF_PLANE)
    extra = [np.full(len(points), value) for value in more]
    return text(points / length, round_wave(points) / field, *extra, **options)


COMSOL = "% Model: a.mph\n% Version: COMSOL 6.1.0.3\n% Dimension: 3\n% Nodes: 24\n"
OPERA = " 4 2 3 2\n 1 X [{0}]\n 2 Y [{0}]\n 3 Z [{0}]\n 4 BX [{1}]\n 5 BY [{1}]\n 6 BZ [{1}]\n 0\n"
ANSYS = "Grid Output Min: [-10mm -20mm 0mm] Max: [10mm 5mm 40mm] Grid Size: [1mm 1mm 1mm] {}\n"
SF7 = """Los Alamos National Laboratory Poisson Superfish
Program SF7  7.17  released 1-13-2006

{} fields for a rectangular area with corners at:
(Rmin,Zmin) = (0.0,-4)
(Rmax,Zmax) = (1,4)
R and Z increments:     5    16

    R     Z     Br    Bz    |B|    A      dBz/dr   dBr/dz   Field
   (cm)  (cm)   (G)   (G)   (G)  (G-cm)   (G/cm)   (G/cm)   Index
"""
T7 = "0.0 1 5\r\n-4 4 16\r\n" + text(round_wave(nodes(*HALF_PLANE[::-1])[:, ::-1]) * 1e4)
MAPS_IN_SPACE = {
    "csv": "x (mm),y (mm),z (mm),Bx (mT),By (mT),Bz (mT)\n" + in_space(1e-3, 1e-3, between=","),
    "underscores": "x_cm y_cm z_cm B_x_gauss B_y_gauss B_z_gauss\n" + in_space(1e-2, 1e-4),
    "row of units": "X;Y;Z;BX;BY;BZ\nµm;µm;µm;kG;kG;kG\n" + in_space(1e-6, 0.1, between=";"),
    "comsol": f"{COMSOL}% Length unit: in\n% x  y  z  mf.Bx (T) mf.By (T) mf.Bz (T)\n"
    + in_space(0.0254),
    "comsol csv": f"{COMSOL}% Length unit,mm\n% x,y,z,mfnc.Bx (G) @ I=5,mfnc.By (G) @ I=5,"
    + "mfnc.Bz (G) @ I=5\n"
    + in_space(1e-3, 1e-4, between=","),
    "cst": "x [in]  y [in]  z [in]  Bx [Vs/m^2]  By [Vs/m^2]  Bz [Vs/m^2] \r\n------\r\n"
    + in_space(0.0254),
    "cst complex": '#"x [m]";"y [m]";"z [m]";"BxRe [T]";"ByRe [T]";"BzRe [T]";"BxIm [T]"\n'
    + in_space(between=";").replace("\n", ";0\n"),
    "opera": OPERA.format("METRE", "TESLA") + in_space(form="{:.9E}"),
    "opera mm": "\n" + OPERA.format("MM", "GAUSS") + in_space(1e-3, 1e-4),
    "ansys": ANSYS.format("") + 'X, Y, Z, Vector data "<Bx,By,Bz>"\n' + in_space(),
    "ansys mm": ANSYS.format('Unit: "mm"') + 'X, Y, Z, Vector data "B_Vector"\n' + in_space(1e-3),
    "ansys unsaid": ANSYS.format("") + 'X, Y, Z, Vector data "B_Vector"\n' + in_space(1e-3),
}


def dst(rows, count=None):
    header = struct.pack("<BBiddB", 125, 100, count or len(rows), 62.5, 352.0, 125)
    return header + np.append(rows, 938.272088).astype("<f8").tobytes()


TRAVEL = """{}
Total beam: -0.03 A
  0.01 !REFERENCE MOMENTUM [GeV/c]
  0 !REFERENCE PHASE [rad]
  0 !FREQUENCY [Hz]
  0.9393 !REFERENCE MASS [GeV/c2]
  -1 !REFERENCE CHARGE STATE
  3 !NUMBER OF PARTICLES
0 1e-3 0.1 2e-3 0 1.5 0.01 0 -1 0.9393
1 3e-3 0 4e-3 0.2 -2.5 0 0 -1 0.9393
2 0 0 0 0 0 -1 1 -1 0.9393
"""


DUMP = """-1e-4 1.66054e-27 2e-8 0.001 100 0.002 200 0.05 3e6
-3e-4 1.66054e-27 2e-8 0.003 300 0.004 400 0.05 3e6
-5e-3 9.10938e-31 1e-9 0.005 500 0.006 600 0.05 9e7
"""
