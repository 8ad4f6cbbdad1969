// The first half of the direct model: a step with learned pair forces alone.
//
// A *state* is a Field of two records in Å: displacements, then velocities as u = h·p/m. The
// *mobility* h²/m in Å²/eV turns a force into a change of u; it is zero for a fixed coordinate.
#pragma once

#include "../radial.hpp"
#include "../workspace.hpp"

namespace sym {

constexpr Size STAGES = 3;
constexpr Size DISPLACEMENTS = 0, VELOCITIES = 1;

// The share of the step that each drift takes.
using Durations = std::array<float, STAGES + 1>;

// A pair's stiffness at one kick: along its direction, and against any move.
struct Spring {
    Vec3 direction;
    Vec along, across;
};

// For each tile of the near graph, (stages, slots).
using Springs = std::vector<std::vector<Spring>>;

// Drifts and kicks a state in place. `force(tile number, stage, thread)` reads its displacements.
template <class Force>
void drift_and_kick(const Graph& graph, const Durations& durations, const Field& mobility,
                    Field& state, const Workspace& workspace, const Force& force) {
    Threads& threads = workspace.threads();
    for (Size stage = 0; stage <= STAGES; ++stage) {
        threads.for_each_cheap(graph.atoms, [&](Size atom) {
            state(atom, DISPLACEMENTS) += durations[stage] * state(atom, VELOCITIES);
        });
        if (stage == STAGES) {
            break;
        }
        state.share(workspace.domain, DISPLACEMENTS);
        threads.for_each(graph.tile_count(), [&](Size tile, Size thread) {
            const Indices& atoms = graph.tiles[tile].atoms;
            const Vec3 push = force(tile, stage, thread), mobile = mobility.read(atoms);
            const Vec3 kick{mobile.x * push.x, mobile.y * push.y, mobile.z * push.z};
            state.write(atoms, state.read(atoms, VELOCITIES) + kick, VELOCITIES);
        });
    }
}

// A kick is u += mobility·Σⱼ kicks[stage]·envelope·(radial·Gaussians(r))·r̂. The two stiffnesses
// have the same form. `radial` is (3, species, species, functions), and `kicks` is (stages, 3).
class Predictor {
public:
    Predictor(const Weights& weights, Size species)
        : basis(weights / "basis", species, SPRING_FUNCTIONS),
          species_(species),
          radial_(species * species * SPRING_FUNCTIONS),
          kicks_(weights.array("kicks", STAGES * 3)) {
        const std::vector<float> radial = weights.array("radial", 3 * Size(radial_.size()));
        const std::vector<float> scales = weights.array("scales", 3),
                                 drifts = weights.array("drifts", STAGES + 1);
        for (Size n = 0; n < Size(radial_.size()); ++n) {
            const Size pair = n / SPRING_FUNCTIONS,
                       reversed = (pair % species * species) + (pair / species);
            const Size mirror = (reversed * SPRING_FUNCTIONS) + (n % SPRING_FUNCTIONS);
            for (Size kind = 0; kind < 3; ++kind) {
                const float* values = &radial[kind * radial_.size()];
                radial_[n][kind] = scales[kind] * (values[n] + values[mirror]);
            }
        }
        for (float& kick : kicks_) {
            kick = 1 + (SCHEDULE_GAIN * kick);
        }
        float total = 0;
        for (Size stage = 0; stage <= STAGES; ++stage) {
            durations[stage] =
                std::exp((SCHEDULE_GAIN * drifts[stage]) - (stage % STAGES == 0 ? INNER_DRIFT : 0));
            total += durations[stage];
        }
        for (float& duration : durations) {
            duration /= total;
        }
    }

    // Fills the state's change and the springs. The graph is at the midpoint of free flight.
    void forward(const Graph& graph, const Field& velocities, const Field& mobility,
                 Workspace& workspace, Field& change, Springs& springs) const {
        change.resize(graph.atoms, 2);
        springs.resize(graph.tiles.size());
        for (Size atom = 0; atom < graph.atoms; ++atom) {
            change(atom, DISPLACEMENTS) = -0.5F * velocities(atom);
            change(atom, VELOCITIES) = velocities(atom);
        }
        drift_and_kick(graph, durations, mobility, change, workspace,
                       [&](Size tile, Size stage, Size thread) {
                           const size_t slots = graph.tiles[tile].slots.size();
                           springs[tile].reserve(STAGES * slots);  // `resize` would double it
                           springs[tile].resize(STAGES * slots);
                           return force(graph.tiles[tile], stage, change,
                                        springs[tile].data() + (stage * slots),
                                        workspace.scratch[thread].outputs);
                       });
        for (Size atom = 0; atom < graph.atoms; ++atom) {
            change(atom, DISPLACEMENTS) += 0.5F * velocities(atom);
            change(atom, VELOCITIES) -= velocities(atom);
        }
    }

    RadialBasis basis;
    Durations durations{};

private:
    // As in builtin/implicit/predictor.py, which gives the reasons.
    static constexpr Size SPRING_FUNCTIONS = 10;
    static constexpr float SCHEDULE_GAIN = 0.2F, INNER_DRIFT = 0.6F, ENVELOPE_SLOPE = 4.0F;

    // One envelope serves all kicks. It is flat until near the cut-off.
    [[nodiscard]] SYM_INLINE Vec envelope(const Vec3& vector) const {
        const float inverse_square = 1 / (basis.cutoff * basis.cutoff);
        const Vec depth =
            clamp(ENVELOPE_SLOPE * (1.0F - dot(vector, vector) * inverse_square), 0, 1);
        return depth * depth * (3.0F - 2.0F * depth);
    }

    Vec3 force(const Tile& tile, Size stage, const Field& state, Spring* springs,
               std::vector<Vec>& coordinates) const {
        const Vec3 own = state.read(tile.atoms, DISPLACEMENTS);
        grow(coordinates, Size(tile.slots.size()));
        tile.for_each_slot([&](Size other, Size k) {
            const Vec3 vector =
                tile.slots[k].vector + (state.read(tile.slots[k].index, DISPLACEMENTS) - own);
            const Vec squared = dot(vector, vector);
            springs[k].direction = (1.0F / sqrt(squared)) * vector;
            coordinates[k] = RadialBasis::coordinate(basis.range(tile.species, other), squared);
        });
        const float* kicks = &kicks_[3 * stage];
        Vec3 total{};
        tile.for_each_slot([&](Size other, Size k) {
            Radials gaussians;
            basis.gaussians(coordinates[k], gaussians.data());
            const std::array<float, 3>* weights =
                &radial_[((tile.species * species_) + other) * SPRING_FUNCTIONS];
            Vec push{}, along{}, across{};
#pragma GCC unroll 10
            for (Size b = 0; b < SPRING_FUNCTIONS; ++b) {
                push += weights[b][0] * gaussians[b];
                along += weights[b][1] * gaussians[b];
                across += weights[b][2] * gaussians[b];
            }
            const Vec weight = envelope(tile.slots[k].vector);
            total += (kicks[0] * weight * push) * springs[k].direction;
            springs[k].along = kicks[1] * weight * along;
            springs[k].across = kicks[2] * weight * across;
        });
        return total;
    }

    Size species_;
    // For each pair of species and function: the force, and the stiffness along and across it.
    std::vector<std::array<float, 3>> radial_;
    std::vector<float> kicks_;
};

}  // namespace sym
