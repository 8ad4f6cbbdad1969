// U = unit·Σᵢ readout(invariants of atom i), a function of the pair vectors and of u = h·p/m.
#pragma once

#include "environment.hpp"

namespace sym {

// The records of a gradient, in eV/Å. An energy without velocities leaves the first alone.
constexpr Size BY_VELOCITY = 0, BY_POSITION = 1;

class Energy {
public:
    Energy() = default;
    Energy(const Energy&) = delete;
    Energy& operator=(const Energy&) = delete;
    virtual ~Energy() = default;

    [[nodiscard]] virtual float cutoff() const = 0;

    // Fills the gradient, (atoms, 2 records). With `virial`, the workspace's virials are filled
    // too, in eV.
    virtual void derivatives(const Graph& graph, const Field& velocities, bool virial,
                             Workspace& workspace, Field& gradient) const = 0;
};

struct NetworkSize {
    Size species, radial, width;
};

template <class Kind> class EnergyNetwork final : public Energy {
public:
    // `unit` is the energy in eV that a readout of 1 stands for.
    EnergyNetwork(const Weights& weights, NetworkSize size, float gain, float unit)
        : environment_(weights / "environment", size.species, size.radial, size.width),
          readout_(weights / "readout", size.species, environment_.moments.invariants(), size.width,
                   1, gain),
          unit_(unit) {}

    [[nodiscard]] float cutoff() const override { return environment_.basis.cutoff; }

    void derivatives(const Graph& graph, const Field& velocities, bool virial, Workspace& workspace,
                     Field& gradient) const override {
        derivatives(graph, velocities, virial, workspace, gradient,
                    [](const Tile&, Vec, Scratch&) { return splat(1); });
    }

    [[nodiscard]] Size invariants() const { return environment_.moments.invariants(); }

    // The same for a function of each readout, whose derivative is `slope(tile, readout, scratch)`.
    template <class Slope>
    void derivatives(const Graph& graph, const Field& velocities, bool virial, Workspace& workspace,
                     Field& gradient, const Slope& slope) const {
        constexpr Size RECORDS = Environment<Kind>::RECORDS;
        Threads& threads = workspace.threads();
        Field& found = workspace.derivatives;
        found.resize(graph.atoms, RECORDS);
        gradient.resize(graph.atoms, 2);
        workspace.virials.zero(virial ? graph.atoms : 0, 3);

        environment_.share(graph, velocities, workspace);
        workspace.sums.start(graph.atoms, RECORDS, threads.count(), workspace.domain);
        workspace.for_each_tile(graph, [&](const Tile& tile, Size thread) {
            through_the_readout(tile, workspace.features, workspace.scratch[thread], slope);
            environment_.backward(tile, thread, workspace, virial);
        });
        workspace.sums.collect(
            threads, [&](Size atom, Size record, Float4 sum) { found(atom, record) = sum; });
        workspace.sums.start(graph.atoms, 2, threads.count(), workspace.domain);
        workspace.for_each_tile(graph, [&](const Tile& tile, Size thread) {
            environment_.share_backward(tile, thread, workspace, virial);
        });
        workspace.sums.collect(
            threads, [&](Size atom, Size record, Float4 sum) { found(atom, record) += sum; });

        const float per_velocity = unit_ / environment_.velocity_scale;
        threads.for_each_cheap(graph.atoms, [&](Size atom) {
            const Float4 first = found(atom, 0), second = found(atom, 1);
            gradient(atom, BY_POSITION) = unit_ * Float4{first[0], first[1], first[2], 0};
            if constexpr (Kind::Functions::USES_VELOCITIES) {
                gradient(atom, BY_VELOCITY) =
                    per_velocity * Float4{first[3], second[0], second[1], 0};
            }
            for (Size row = 0; row < 3 && virial; ++row) {
                workspace.virials(atom, row) *= unit_;
            }
        });
    }

private:
    // Leaves the derivatives of the atoms' energies by their invariants in `scratch.moments`.
    template <class Slope>
    void through_the_readout(const Tile& tile, const Field& features, Scratch& scratch,
                             const Slope& slope) const {
        environment_.forward(tile, features, scratch);
        Vec energy;
        readout_.forward(tile.species, scratch.moments.invariants.data(), &energy, scratch.readout);
        const Vec by_energy = slope(tile, energy, scratch);
        readout_.backward(tile.species, &by_energy, scratch.moments.by_invariants.data(),
                          scratch.readout);
    }

    Environment<Kind> environment_;
    Perceptron readout_;
    float unit_;
};

}  // namespace sym
