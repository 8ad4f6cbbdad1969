"""The manual's tables of benchmarks, made from the files in results/."""

from markup import table
from measured import AUDITED, DRIFT, MATERIALS, estimate, figures, parts, rounded, spread, timed

EXPLICIT, IMPLICIT = "al-emt-30fs-explicit", "al-emt-30fs"
_KINDS = ("implicit", "explicit")


def headlines() -> str:
    """The README's figures."""
    over_nep = timed("potentials", f"speed of {EXPLICIT} over NEP89")
    plain = timed("baseline", f"{EXPLICIT} over its kernel as a plain potential, at equal accuracy")
    verlet = timed("baseline", "Δp error of Verlet on EMT itself, %")["value"]
    hot = figures("physics", "explicit")["520 K"]
    kelvin, errors = (
        hot["temperature (K)"]["value"],
        f"{100 * plain['error']:.1f} % and {verlet:.1f} %",
    )
    rows = [
        ["Speed over the universal potential NEP89", _step(over_nep), spread(over_nep)],
        ["Speed over a tiny potential on our own kernel", _step(plain), spread(plain)],
        ["Error of Δp over 30 fs, ours and Verlet's", _step(over_nep), errors],
        [f"Drift of the energy at {kelvin:.0f} K, meV/atom/ps", "none", estimate(hot[DRIFT])],
    ]
    rows = [[figure, f"``{EXPLICIT}``", *rest] for figure, *rest in rows]
    return table(["Figure", "Model", "Verlet step", "Value"], rows)


def _step(row: dict) -> str:
    return f"{rounded(row['verlet'])} fs"


def potentials() -> str:
    """Each potential's cost, and both kinds' speed over it."""
    places = dict.fromkeys(("UF3", "POD", "NEP89", "SNAP"), "potentials")
    rows = []
    for name, part in (places | {"SevenNet-0": "sevennet"}).items():
        speeds = [timed(part, f"speed of {model} over {name}") for model in (EXPLICIT, IMPLICIT)]
        share = timed(part, f"a step of {EXPLICIT} over a call of {name}")
        rows.append([name, spread(share), _step(speeds[0]), *map(spread, speeds)])
    header = ["Potential", "Calls that an explicit step costs", "Verlet step"]
    return table([*header, "Speed, explicit", "Speed, implicit"], rows)


def baseline() -> str:
    """Both kinds against the hard baseline."""
    rows = []
    for model in (EXPLICIT, IMPLICIT):
        row = timed("baseline", f"{model} over its kernel as a plain potential, at equal accuracy")
        rows.append([f"``{model}``", f"{100 * row['error']:.1f} %", _step(row), spread(row)])
    return table(["Model", "Δp error", "Baseline's step", "Speed over the baseline"], rows)


def shipped() -> str:
    """The cost of each shipped model."""
    rows, found = [], figures("speed", "shipped")
    for cost, gain in zip(found[::2], found[1::2], strict=True):
        model = cost["measure"].rpartition(" ")[2]
        sizes = str(cost["atoms"]), f"{cost['evaluations']:.1f}"
        rows.append([f"``{model}``", *sizes, rounded(cost["value"]), spread(gain)])
    header = ["Model", "Atoms", "Evaluations", "µs per atom and step", "Speed over plain torch"]
    return table(header, rows)


def costs() -> str:
    """What else the cost of a step depends on."""
    measures = {
        "Time of a step with five elements, over that with one": (
            ("elements", "a step with five elements over one with one, 864 atoms")
        ),
        "Speed of AVX2 over the portable code": (
            ("instructions", "speed of avx2 over the portable code")
        ),
        "Explicit time per atom at 1,045,440 atoms, over that at 864": (
            ("scaling", "time per atom at 1045440 atoms over 864")
        ),
        "Its memory per atom, kB": ("scaling", "memory per atom in kB, 864 to 1045440 atoms"),
        "What i-PI and the socket add to a request, ms": (
            ("overhead", "ms that i-PI adds to a request, processor time")
        ),
        "The explicit step in that request, ms": (
            ("overhead", "ms of the explicit step in it, processor time")
        ),
        "Its speed with ``repeat`` 10, over that without": (
            ("overhead", "speed with repeat 10 over without, processor time")
        ),
        "Evaluations over flashmd's, aluminium": (
            ("solver", f"S³ evaluations over flashmd's, {IMPLICIT}")
        ),
        "The same for water": ("solver", "S³ evaluations over flashmd's, water-uncharged"),
        "Speed over flashmd's, on the same metatomic files": (
            ("flashmd", "speed over flashmd's, the same metatomic files")
        ),
        "The same with our native step": (
            ("flashmd", "speed over flashmd's, the same networks as installed")
        ),
    }
    return table(["Measure", "Value"], [[k, spread(timed(*at))] for k, at in measures.items()])


def drift() -> str:
    """The drift and the audited error of the aluminium models."""
    explicit, rows = figures("physics", "explicit"), []

    def add(model: str, state: str, run: dict, audited: dict) -> None:
        error = f"{audited[AUDITED]:.1f} %" if AUDITED in audited else "unaudited"
        sizes = f"{run['temperature (K)']['value']:.0f}", f"{run['time analysed (ps)']:.0f}"
        rows.append([model, state, *sizes, estimate(run[DRIFT]), error])

    for state in ("300 K", "520 K"):
        add(f"``{EXPLICIT}``", "crystal, NVE", explicit[state], explicit[f"{state}, audits"])
    for name, run in figures("physics", "drift").items():
        method, ensemble = name.split()
        model = f"``{IMPLICIT}``" if method == "symplectic" else "its direct model"
        add(model, f"crystal, {ensemble}", run, run)
    return table(["Model", "State", "K", "ps", "Drift (meV/atom/ps)", "Δp error"], rows)


def phases() -> str:
    """The drift and the audited error of the model of all phases."""
    rows = [
        [state, f"{run['time analysed (ps)']:.0f}", estimate(run[DRIFT]), f"{run[AUDITED]:.1f} %"]
        for state, run in figures("physics", "phases").items()
    ]
    return table(["State", "ps", "Drift (meV/atom/ps)", "Δp error"], rows)


def pressure() -> str:
    """The learned runs at constant pressure."""
    methods = {
        "action": "``action``",
        "explicit": "``action``, explicit",
        "flexible": "``action``, flexible",
        "potential": "``potential``",
    }
    rows = []
    for name, run in sorted(figures("physics", "pressure").items()):
        state, method = name.split(": ")
        volume, softness = run["volume (Å³/atom)"], run["compressibility (1/TPa)"]
        values = estimate(volume), estimate(softness, 2), estimate(run[DRIFT])
        rows.append([state, methods[method], *values])
    header = ["State", "Method", "Å³/atom", "Compressibility (1/TPa)", "Drift (meV/atom/ps)"]
    return table(header, rows)


def pressure_verlet() -> str:
    """The same states with small steps."""
    rows = [
        [state, estimate(run["volume (Å³/atom)"]), estimate(run["compressibility (1/TPa)"], 2)]
        for state, run in figures("physics", "verlet").items()
    ]
    return table(["State", "Å³/atom", "Compressibility (1/TPa)"], rows)


def metropolis() -> str:
    """The share of accepted tests."""
    runs = figures("physics", "metropolis")
    shares = [f"{run['acceptance']:.2f}" for run in runs.values()]
    return table(["Atoms", *(name.split()[0] for name in runs)], [["Accepted", *shares]])


def fixed() -> str:
    """The error beside fixed atoms."""
    places = ("next to those layers", "beyond")
    rows = [
        [name, *(f"{run[f'Δp error {place} (%)']:.1f} %" for place in places), estimate(run[DRIFT])]
        for name, run in figures("physics", "fixed").items()
    ]
    return table(["Run", "Next", "Beyond", "Drift (meV/atom/ps)"], rows)


def novelty() -> str:
    """Both aluminium models in states that they know, and in four that they do not."""
    states = ["Al, 300 K", "Al, 800 K", "molten Al, 950 K", "Al, 25 % less volume"]
    states += ["Al(111), 6 layers, 600 K", "Al(100), 14 layers, 300 K"]
    rows = []
    for state in states:
        rows.append([state])
        for run in (figures("novelty", state), figures("novelty", f"explicit: {state}")):
            rows[-1] += [rounded(run["novelty"]["value"]), rounded(100 * run["error"]["value"])]
    header = ["Novelty, implicit", "Error (%)", "Novelty, explicit", "Error (%)"]
    return table(["State", *header], rows)


def sound_runs() -> str:
    """What the default checks cost, and how near they came to stopping a sound run."""
    rows = []
    for name, runs in parts("sound_runs").items():
        small, large = runs.values()
        novelties = map(max, zip(small["novelties"], large["novelties"], strict=True))
        error = 100 * max(small["worst error"], large["worst error"])
        stopped = "yes" if small["stopped"] or large["stopped"] else "no"
        system = name, str(small["kelvin"]), f"{small['atoms']}/{large['atoms']:,}"
        rows.append(
            [*system, str(small["calls"]), rounded(error), *map(rounded, novelties), stopped]
        )
    header = ["Material", "K", "Atoms", "Calls", "Error (%)", "Novelty", "Of atoms", "Stopped"]
    return table(header, rows)


def learned() -> str:
    """What ``learn`` made of each material."""
    rows = []
    for name, found in parts("kinds").items():
        made, run = found["learn"], found["run"]
        kind = made["kind"] + (", not fit" if made["objections"] else "")
        sizes = f"{made['step']:g}", f"{made['minutes']:.1f}", f"{made['calls']:,}"
        heating = "the run failed"
        if not run["failure"] and run["drift"] is not None:
            slope = estimate({"value": run["drift"], "error": run["error"]})
            heating = f"{slope} at {run['kelvin']:.0f} K"
        error = f"{100 * made['error']:.1f} %"
        rows.append([MATERIALS.get(name, name), kind, *sizes, error, heating])
    header = ["Material", "Kind", "Step (fs)", "CPU minutes", "Calls", "Δp error"]
    return table([*header, "Drift (meV/atom/ps)"], rows)


def learned_speeds() -> str:
    """The speed of those models over the hard baseline."""
    rows = []
    for name, found in parts("kinds").items():
        over = {row["measure"]: row for row in found["speed over"]}
        step, first = found["baseline"]["step"], found["baseline"]["runs"][0]["step"]
        alone = f"{rounded(over['baseline']['value'] * step / first)} at {rounded(first)} fs"
        rows.append(
            [
                MATERIALS.get(name, name),
                f"{spread(over['baseline'])} at {rounded(step)} fs",
                "the same" if step == first else alone,
            ]
        )
    header = ["Over the baseline", "By error alone"]
    return table(["Material", *header], rows)


def in_lammps() -> str:
    """The fix's speed, memory and volume, with each kind of step."""
    measures = {
        "Time of one rank over the Python stepper's": ("stepper", "one rank over the stepper"),
        "Efficiency of two ranks, %": ("two-ranks", "efficiency of two ranks, %"),
        "µs per atom and step, 13,500 atoms": ("sizes", "µs an atom of 13500"),
        "The same for 108,000": ("sizes", "µs an atom of 108000"),
        "The same for 1,098,500": ("sizes", "µs an atom of 1098500"),
        "Memory per atom at that size, kB": ("sizes", "kB an atom of 1098500, in all"),
        "Estimated efficiency of 10,000 ranks, %": (
            "sizes",
            "estimated efficiency of 10000 such ranks, %",
        ),
    }
    rows = []
    for label, (part, measure) in measures.items():
        cells = []
        for kind in _KINDS:
            row = timed(f"{part} {kind}", f"{kind}: {measure}", "in_lammps")
            repeated = row["range"][0] < row["range"][1]
            cells.append(spread(row) if repeated else rounded(row["value"]))
        rows.append([label, *cells])
    for label, (part, ranks) in {"one rank": ("eam", 1), "two ranks": ("two-ranks", 2)}.items():
        measure = f"explicit: time over that of EAM on {ranks} rank(s)"
        share = spread(timed(f"{part} explicit", measure, "in_lammps"))
        rows.append([f"Time for a picosecond over EAM's, {label}", "not run", share])
    volumes = [figures("in_lammps", f"volume {kind}")[0] for kind in _KINDS]
    for label, code in {
        "Å³ for each atom at zero pressure": "lammps",
        "The same in i-PI": "ipi",
    }.items():
        rows.append([label, *(estimate(volume[code]) for volume in volumes)])
    return table(["Measure", "Implicit", "Explicit"], rows)


TABLES = {
    make.__name__: make
    for make in (
        *(headlines, potentials, baseline, shipped, costs),
        *(drift, phases, pressure, pressure_verlet, metropolis, fixed, novelty),
        *(sound_runs, learned, learned_speeds, in_lammps),
    )
}
