// The functions of a pair that an environment pools, with their derivatives.
#pragma once

#include "moments.hpp"

namespace sym {

// What the functions depend on: the pair's direction, and the neighbour's learned pair force and
// scaled velocity less the atom's own. The same type holds the derivatives by these.
struct PairInputs {
    Vec3 direction, force, velocity;
};

// With r̂, ΔF, Δu, c = r̂·Δu and f = r̂·ΔF, the groups are the scalars (1, c², Δu², f, f², ΔF²), the
// vectors (r̂, c²·r̂, c·Δu, ΔF, f·r̂), the odd vectors (Δu, c·r̂), c, Y₂(r̂) and Y₃(r̂). A second layer
// adds `MoreScalars` kinds after the scalars and `MoreVectors` before the vectors, and fills them.
template <Size MoreScalars = 0, Size MoreVectors = 0> struct PairFunctions {
    static constexpr bool USES_VELOCITIES = true;
    static constexpr Size SCALAR_KINDS = 6 + MoreScalars, VECTOR_KINDS = MoreVectors + 5;
    // Where each group starts, and the first of this layer's own vectors.
    static constexpr Size VECTORS = SCALAR_KINDS, ODD_VECTORS = VECTORS + (3 * VECTOR_KINDS),
                          ODD_SCALAR = ODD_VECTORS + 6, SECOND = ODD_SCALAR + 1, THIRD = SECOND + 6,
                          OWN_VECTORS = VECTORS + MoreVectors;

    static std::vector<Group> layout(Size width) {
        const Size eighth = width / 8;
        return {{1, SCALAR_KINDS, 3 * eighth},
                {3, VECTOR_KINDS, 3 * eighth},
                {3, 2, 2 * eighth},
                {1, 1, eighth / 2},
                {6, 1, 3 * eighth / 2},
                {7, 1, eighth}};
    }

    SYM_INLINE static void forward(const PairInputs& pair, Vec* values) {
        const auto [direction, force, velocity] = pair;
        const Vec closing = dot(direction, velocity), pull = dot(direction, force);
        const Vec rate = closing * closing;
        values[0] = splat(1);
        values[1] = rate;
        values[2] = dot(velocity, velocity);
        values[3] = pull;
        values[4] = pull * pull;
        values[5] = dot(force, force);
        store(values + OWN_VECTORS, VECTOR_KINDS, direction);
        store(values + OWN_VECTORS + 1, VECTOR_KINDS, rate * direction);
        store(values + OWN_VECTORS + 2, VECTOR_KINDS, closing * velocity);
        store(values + OWN_VECTORS + 3, VECTOR_KINDS, force);
        store(values + OWN_VECTORS + 4, VECTOR_KINDS, pull * direction);
        store(values + ODD_VECTORS, 2, velocity);
        store(values + ODD_VECTORS + 1, 2, closing * direction);
        values[ODD_SCALAR] = closing;
        second_harmonics(direction, values + SECOND);
        third_harmonics(direction, values + THIRD);
    }

    SYM_INLINE static PairInputs backward(const PairInputs& pair, const Vec* by) {
        const auto& [direction, force, velocity] = pair;
        const auto vector = [by](Size kind) { return load(by + OWN_VECTORS + kind, VECTOR_KINDS); };
        const auto odd = [by](Size kind) { return load(by + ODD_VECTORS + kind, 2); };
        const Vec closing = dot(direction, velocity), pull = dot(direction, force);
        const Vec by_closing = by[ODD_SCALAR] +
                               2.0F * closing * (by[1] + dot(vector(1), direction)) +
                               dot(vector(2), velocity) + dot(odd(1), direction);
        const Vec by_pull = by[3] + 2.0F * pull * by[4] + dot(vector(4), direction);
        return {vector(0) + closing * (closing * vector(1) + odd(1)) + pull * vector(4) +
                    by_closing * velocity + by_pull * force +
                    second_harmonics_backward(direction, by + SECOND) +
                    third_harmonics_backward(direction, by + THIRD),
                vector(3) + (2.0F * by[5]) * force + by_pull * direction,
                odd(0) + (2.0F * by[2]) * velocity + closing * vector(2) + by_closing * direction};
    }
};

}  // namespace sym
