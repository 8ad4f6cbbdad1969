"""The manual's tables of the GPU node, made from results/gpu.json."""

from collections.abc import Callable

from markup import table
from measured import figures, rounded, spread
from tables import EXPLICIT, IMPLICIT

_SYSTEMS = {
    EXPLICIT: "aluminium, explicit",
    "melt": "its melt, explicit",
    "batio3": "BaTiO₃, explicit",
    IMPLICIT: "aluminium, implicit",
    "water-uncharged": "water, implicit",
    "water-qtip4pf-2fs": "water with charges, implicit",
    "gete-sevennet-30fs": "GeTe, two layers",
}
_KINDS = {EXPLICIT: "explicit", IMPLICIT: "implicit"}
#: The step of both models of aluminium, in fs.
_LONG_STEP = 30.0


def _rows(part: str, **wanted: object) -> list[dict]:
    return [row for row in figures("gpu", part)["rows"] if wanted.items() <= row.items()]


def _times(factor: float, row: dict) -> dict:
    return {"value": factor * row["value"], "range": [factor * x for x in row["range"]]}


def _speed(row: dict) -> str:
    return rounded(row["atoms"] * row["replicas"] / row["value"] / 1e6)


def _over_gpumd(row: dict) -> str:
    """Return the simulated time in a second over GPUMD's, where that ran the same system."""
    peers = _rows("gpumd", atoms=row["atoms"])
    if row["measure"] not in _KINDS or row["replicas"] > 1 or not peers:
        return "not run"
    return rounded(_LONG_STEP / peers[0]["step"] * peers[0]["value"] / row["value"])


def gpu_headlines() -> str:
    """The README's figures."""
    rows = [
        [_KINDS[row["measure"]], f"{row['atoms']:,}", _speed(row), _over_gpumd(row)]
        for name, atoms in ((EXPLICIT, 864), (EXPLICIT, 442_368), (IMPLICIT, 55_296))
        for row in _rows("steps", measure=name, atoms=atoms, repeat=100)
    ]
    return table(["Step", "Atoms", "Million atom-steps a second", "Speed over GPUMD"], rows)


def gpu_steps() -> str:
    """Every timing of ``Stepper``."""
    rows = []
    for name, system in _SYSTEMS.items():
        for row in sorted(_rows("steps", measure=name), key=lambda row: row["atoms"]):
            atoms = f"{row['replicas']} × " * (row["replicas"] > 1) + f"{row['atoms']:,}"
            costs = spread(_times(1e3, row), 3), _speed(row), rounded(row["bytes"] / 1e3)
            rows.append([system, atoms, str(row["repeat"]), *costs, _over_gpumd(row)])
    header = ["System", "Atoms", "``repeat``", "ms a step", "Million atom-steps a second"]
    return table([*header, "kB an atom", "Speed over GPUMD"], rows)


def gpu_node() -> str:
    """What else a user of the node meets."""

    def by_kind(part: str, cell: Callable[[dict], str], **wanted: object) -> list[str]:
        found = (_rows(part, measure=name, **wanted) for name in _KINDS)
        return [
            cell(min(rows, key=lambda row: row["value"])) if rows else "not run" for rows in found
        ]

    def single(row: dict) -> str:
        return rounded(row["value"])

    rows = [
        [f"Seconds to a first step, {cache}", *by_kind("first_steps", single, detail=cache)]
        for cache in ("empty cache", "full cache")
    ]
    for atoms in (6912, 55_296):
        label = f"Speed through i-PI over ``Stepper``'s, {atoms:,} atoms"
        rows.append([label, *by_kind("through_ipi", single, atoms=atoms)])
    rows.append(
        ["Speed of ``auto`` over the better device's, at worst", *by_kind("choices", spread)]
    )
    for cores in (8, 16):
        for atoms in (6912, 55_296):
            label = f"Native step on {cores} cores over one, {atoms:,} atoms"
            rows.append([label, *by_kind("threads", spread, atoms=atoms, cores=cores)])
    return table(["Measure", "Explicit", "Implicit"], rows)


TABLES = {make.__name__: make for make in (gpu_headlines, gpu_steps, gpu_node)}
