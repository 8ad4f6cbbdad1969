// The second half of the direct model: the residual that the predictor leaves. The reasons for its
// constants are in builtin/implicit/corrector.py.
#pragma once

#include "../energy.hpp"
#include "predictor.hpp"

namespace sym {

class Corrector {
public:
    explicit Corrector(const Weights& weights) : force_scale_(weights.number("force_scale")) {}
    Corrector(const Corrector&) = delete;
    Corrector& operator=(const Corrector&) = delete;
    virtual ~Corrector() = default;

    // Fills the residual over the mobility, as a state in eV/Å, at the predicted midpoint.
    void forward(const Graph& graph, const Field& velocities, Workspace& workspace,
                 Field& forces) const {
        unbounded(graph, velocities, workspace, forces);
        const float limit = LARGEST_FORCE * force_scale_;
        for (Size atom = 0; atom < graph.atoms; ++atom) {
            const Float4 squares =
                forces(atom, 0) * forces(atom, 0) + forces(atom, 1) * forces(atom, 1);
            const float excess =
                std::max((squares[0] + squares[1] + squares[2]) / (limit * limit), 1.0F);
            forces(atom, 0) /= excess;
            forces(atom, 1) /= excess;
        }
    }

protected:
    [[nodiscard]] float force_scale() const { return force_scale_; }

private:
    static constexpr float LARGEST_FORCE = 200.0F;

    virtual void unbounded(const Graph& graph, const Field& velocities, Workspace& workspace,
                           Field& forces) const = 0;

    float force_scale_;
};

// Predicts the residual without a gradient, as Σₙ (GATE_BIAS + gates(invariants)[n])·X[:, n] over
// an atom's mixed vector moments X: the even ones for the velocity, the odd for the displacement.
class GatedCorrector final : public Corrector {
public:
    GatedCorrector(const Weights& weights, NetworkSize size)
        : Corrector(weights),
          environment_(weights / "environment", size.species, size.radial, size.width),
          even_(2 * PlainKind::Functions::layout(size.width)[1].channels),
          odd_(2 * PlainKind::Functions::layout(size.width)[2].channels),
          gates_(weights / "gates", size.species, environment_.moments.invariants(), size.width,
                 even_ + odd_, 1) {}

private:
    static constexpr float GATE_BIAS = 0.1F, POSITION_SHARE = 0.3F;

    void unbounded(const Graph& graph, const Field& velocities, Workspace& workspace,
                   Field& forces) const override {
        forces.resize(graph.atoms, 2);
        environment_.share(graph, velocities, workspace);
        workspace.for_each_tile(graph, [&](const Tile& tile, Size thread) {
            Scratch& scratch = workspace.scratch[thread];
            environment_.forward(tile, workspace.features, scratch);
            grow(scratch.outputs, even_ + odd_);
            gates_.forward(tile.species, scratch.moments.invariants.data(), scratch.outputs.data(),
                           scratch.readout);
            const auto gated = [&](Size group, const Vec* gates, Size count) {
                const Vec* mixed = &scratch.moments.mixed[environment_.moments.mixed_start(group)];
                Vec3 sum{};
                for (Size n = 0; n < count; ++n) {
                    sum += (GATE_BIAS + gates[n]) * load(mixed + n, count);
                }
                return force_scale() * sum;
            };
            forces.write(tile.atoms, POSITION_SHARE * gated(2, &scratch.outputs[even_], odd_),
                         DISPLACEMENTS);
            forces.write(tile.atoms, gated(1, scratch.outputs.data(), even_), VELOCITIES);
        });
    }

    Environment<PlainKind> environment_;
    Size even_, odd_;
    Perceptron gates_;
};

// Predicts the same residual as (∂U/∂u, −∂U/∂q) of an energy U.
class GradientCorrector final : public Corrector {
public:
    GradientCorrector(const Weights& weights, NetworkSize size)
        : Corrector(weights), energy_(weights, size, READOUT_GAIN, ENERGY_LENGTH * force_scale()) {}

private:
    static constexpr float ENERGY_LENGTH = 3.0F, READOUT_GAIN = 0.5F;

    void unbounded(const Graph& graph, const Field& velocities, Workspace& workspace,
                   Field& forces) const override {
        static_assert(BY_VELOCITY == DISPLACEMENTS && BY_POSITION == VELOCITIES);
        energy_.derivatives(graph, velocities, false, workspace, forces);
        for (Size atom = 0; atom < graph.atoms; ++atom) {
            forces(atom, BY_POSITION) = -forces(atom, BY_POSITION);
        }
    }

    EnergyNetwork<PlainKind> energy_;
};

}  // namespace sym
