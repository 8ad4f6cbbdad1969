"""A model's range of validity, in words."""

from ase.data import chemical_symbols

from ipi_symplectic.models.loading import builtin_path, load_model
from ipi_symplectic.models.storage import read_stored


def describe(source: str) -> str:
    """Return a few lines on a model of any kind."""
    info = load_model(source, device="cpu", compile="off", allow_unfit=True).info
    elements = [
        chemical_symbols[z] + (f" ({info.masses[z]:g} u)" if z in info.masses else "")
        for z in info.numbers
    ]
    rows = {"time step": f"{info.timestep:g} fs", "elements": ", ".join(elements)}
    rows["kind"] = "explicit" if info.explicit else "implicit"
    if info.states is not None:
        rows["temperature"] = "{:.0f} to {:.0f} K".format(*info.states.temperature)
        if info.states.volume is not None:
            rows["volume"] = "{:.4g} to {:.4g} Å³ per atom".format(*info.states.volume)
        if ring := info.states.ring:
            rows["beads"] = f"up to {ring.beads}, from {ring.temperature:.0f} K"
        pairs = info.states.closest.items()
        rows["closest pairs"] = ", ".join(f"{name} {distance:.2f} Å" for name, distance in pairs)
    if info.charges:
        rows["charges"] = f"{info.charges} e"
    rows["virial"] = "potential or action" if info.has_impulse else "potential"
    path = builtin_path(source)
    training = read_stored(path).training if path else {}
    if "errors" in training:
        rows["potential"] = ", ".join(training["calculators"])
        rows["held-out error"] = f"{training['errors']['dp']:.1%} of Δp"
    if training.get("drifts"):
        drifts = [
            "{value:.3f} ± {error:.3f} at {temperature:.0f} K".format_map(d)
            for d in training["drifts"]
        ]
        rows["drift"] = f"{', '.join(drifts)}, in meV/atom/ps"
    if info.objections:
        rows["NOT fit to run"] = "; ".join(info.objections)
    return "\n".join([info.name, *(f"  {name:<15}{text}" for name, text in rows.items())])
