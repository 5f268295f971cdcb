"""A one-storey frame as a unit mass on a bilinear spring, in OpenSees."""

import math

import openseespy.opensees as ops

GRAVITY, DAMPING, HARDENING, STEP, STEPS = 9.81, 0.05, 0.05, 0.005, 400


def respond(period, strength, pulse, peak):
    """The largest drift, and the last, under one cycle of a sine."""
    frequency = 2 * math.pi / period
    ops.wipe()
    ops.model("basic", "-ndm", 1, "-ndf", 1)
    ops.node(1, 0)
    ops.node(2, 0, "-mass", 1.0)
    ops.fix(1, 1)
    ops.uniaxialMaterial("Steel01", 1, strength * GRAVITY, frequency**2, HARDENING)
    ops.element("zeroLength", 1, 1, 2, "-mat", 1, "-dir", 1)
    ops.rayleigh(2 * DAMPING * frequency, 0, 0, 0)
    ops.timeSeries("Trig", 1, 0, pulse, pulse, "-factor", peak * GRAVITY)
    ops.pattern("UniformExcitation", 1, 1, "-accel", 1)

    ops.constraints("Plain")
    ops.numberer("Plain")
    ops.system("BandGeneral")
    ops.test("NormDispIncr", 1e-12, 50)
    ops.algorithm("Newton")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")
    drifts = []
    for _ in range(STEPS):
        if ops.analyze(1, STEP):
            raise ArithmeticError("the analysis did not converge")
        drifts.append(ops.nodeDisp(2, 1))
    return {"drift": max(map(abs, drifts)), "last_drift": drifts[-1]}
