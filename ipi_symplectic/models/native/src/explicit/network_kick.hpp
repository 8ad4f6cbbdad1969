// The network of the explicit step: U = scale·Σᵢ yᵢ/√(1 + (yᵢ/B)²), a bounded function of the
// readouts y of invariants that hold no velocities.
#pragma once

#include "../energy.hpp"

namespace sym {

// With d the pair's direction and F the difference of the learned pair force: the scalars 1, d·F,
// (d·F)² and F², the vectors d, F and (d·F)·d as (components, kinds), and the harmonics of d.
struct StaticFunctions {
    static constexpr bool USES_VELOCITIES = false;
    static constexpr Size VECTORS = 4, SECOND = 13, THIRD = 19;  // where each group starts

    static std::vector<Group> layout(Size width) {
        const Size eighth = width / 8;
        return {{1, 4, 3 * eighth}, {3, 3, 3 * eighth}, {6, 1, 3 * eighth / 2}, {7, 1, eighth}};
    }

    SYM_INLINE static void forward(const PairInputs& pair, Vec* values) {
        const Vec3 direction = pair.direction, force = pair.force;
        const Vec pull = dot(direction, force);
        values[0] = splat(1);
        values[1] = pull;
        values[2] = pull * pull;
        values[3] = dot(force, force);
        store(values + VECTORS, 3, direction);
        store(values + VECTORS + 1, 3, force);
        store(values + VECTORS + 2, 3, pull * direction);
        second_harmonics(direction, values + SECOND);
        third_harmonics(direction, values + THIRD);
    }

    SYM_INLINE static PairInputs backward(const PairInputs& pair, const Vec* by) {
        const Vec3 &direction = pair.direction, &force = pair.force;
        const auto vector = [by](Size kind) { return load(by + VECTORS + kind, 3); };
        const Vec pull = dot(direction, force);
        const Vec by_pull = by[1] + 2.0F * pull * by[2] + dot(vector(2), direction);
        return {vector(0) + pull * vector(2) + by_pull * force +
                    second_harmonics_backward(direction, by + SECOND) +
                    third_harmonics_backward(direction, by + THIRD),
                vector(1) + (2.0F * by[3]) * force + by_pull * direction, Vec3{}};
    }
};

struct StaticKind {
    using Functions = StaticFunctions;
    static constexpr bool PATH = false, MESSAGES = false;
};

// The distance |W·(x − mean)| of an atom's invariants x from those of its species in the data. The
// whitening W is stored as (species, inputs, outputs). Rotating its outputs keeps that distance, so
// it is made triangular, which halves the work.
class Familiarity {
public:
    Familiarity(const Weights& weights, Size species, Size size)
        : limits(weights.array("limit", species)),
          size_(size),
          mean_(weights.array("mean", species * size)),
          whitening_(weights.array("whitening.weight", species * size * size)) {
        for (Size kind = 0; kind < species; ++kind) {
            make_triangular({&whitening_[kind * size * size], size, 1});
        }
    }

    Vec distance(Size species, const Vec* invariants, std::vector<Vec>& room) const {
        grow(room, 2 * size_);
        Vec *centred = room.data(), *whitened = centred + size_;
        for (Size n = 0; n < size_; ++n) {
            centred[n] = invariants[n] - mean_[(species * size_) + n];
        }
        const Matrix<const float> weights{&whitening_[species * size_ * size_], 1, size_};
        for (Size first = 0; first < size_; first += OUTPUTS_AT_ONCE) {
            const Size left = size_ - first;
            multiply<float>(weights.from(first, first), {centred + first, 1, 0},
                            {whitened + first, 1, 0}, {std::min(OUTPUTS_AT_ONCE, left), left, 1},
                            Into::REPLACE);
        }
        Vec squared{};
        for (Size n = 0; n < size_; ++n) {
            squared += whitened[n] * whitened[n];
        }
        return sqrt(squared);
    }

    std::vector<float> limits;  // by species; the model does not vouch for an atom beyond it

private:
    static constexpr Size OUTPUTS_AT_ONCE = 8;

    // By Givens's rotations, until no output depends on an input that comes before it.
    void make_triangular(Matrix<float> weights) const {
        for (Size i = 0; i < size_; ++i) {
            for (Size j = i + 1; j < size_; ++j) {
                const double a = weights(i, i), b = weights(i, j), length = std::hypot(a, b);
                for (Size k = i; k < size_ && length > 0; ++k) {
                    const double kept = weights(k, i), cleared = weights(k, j);
                    weights(k, i) = float(((a * kept) + (b * cleared)) / length);
                    weights(k, j) = k == i ? 0 : float(((a * cleared) - (b * kept)) / length);
                }
            }
        }
    }

    Size size_;
    std::vector<float> mean_, whitening_;
};

class KickNetwork {
public:
    KickNetwork(const Weights& weights, NetworkSize size)
        : network_(weights / "network", size, READOUT_GAIN, weights.number("network.energy_scale")),
          familiarity_(weights / "familiarity", size.species, network_.invariants()) {}

    [[nodiscard]] float cutoff() const { return network_.cutoff(); }

    // Fills the gradient as `Energy::derivatives` does. The first two numbers of each atom's record
    // in `distances` become its distance from the data, and that over its limit.
    void derivatives(const Graph& graph, bool virial, Workspace& workspace, Field& gradient,
                     Field& distances) const {
        distances.resize(graph.atoms);
        const auto bound = [&](const Tile& tile, Vec readout, Scratch& scratch) {
            const Vec distance = familiarity_.distance(
                tile.species, scratch.moments.invariants.data(), scratch.outputs);
            distances.write(tile.atoms,
                            {distance, distance / familiarity_.limits[tile.species], Vec{}});
            const Vec share = readout / LARGEST_READOUT, stretch = 1.0F + share * share;
            return 1.0F / (stretch * sqrt(stretch));
        };
        network_.derivatives(graph, Field(), virial, workspace, gradient, bound);
    }

private:
    static constexpr float LARGEST_READOUT = 20.0F;
    static constexpr float READOUT_GAIN = 0.5F;

    EnergyNetwork<StaticKind> network_;
    Familiarity familiarity_;
};

}  // namespace sym
