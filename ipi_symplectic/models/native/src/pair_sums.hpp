// From derivatives by pairs to those by atoms: ∂U/∂xᵢ = Σⱼ (∂U/∂Δxⱼᵢ − ∂U/∂Δxᵢⱼ), Δxᵢⱼ = xⱼ − xᵢ.
#pragma once

#include "workspace.hpp"

namespace sym {

// Derivatives by a pair's vector and by its differences of the features. Packed into three records,
// they start `Workspace::derivatives`. Without velocities two are enough, as the force moves up.
template <bool Velocities> struct PairDerivatives {
    static constexpr Size RECORDS = Velocities ? 3 : 2;
    using Packed = std::array<Vec, 4 * RECORDS>;

    Vec3 vector, velocity, force, jerk;

    [[nodiscard]] SYM_INLINE Packed packed() const {
        if constexpr (Velocities) {
            return {vector.x, vector.y, vector.z, velocity.x, velocity.y, velocity.z,
                    force.x,  force.y,  force.z,  jerk.x,     jerk.y,     jerk.z};
        } else {
            return {vector.x, vector.y, vector.z, Vec{}, force.x, force.y, force.z, Vec{}};
        }
    }

    static PairDerivatives read(const Field& field, const Indices& atoms) {
        if constexpr (Velocities) {
            const auto all = reinterpreted<Packed>(
                std::array{field.read4(atoms, 0), field.read4(atoms, 1), field.read4(atoms, 2)});
            return {load(all.data(), 1), load(&all[3], 1), load(&all[6], 1), load(&all[9], 1)};
        } else {
            return {field.read(atoms, 0), Vec3{}, field.read(atoms, 1), Vec3{}};
        }
    }
};

// Adds one tile's PairDerivatives to the sums on the atoms, and to its virial.
template <class Derivatives, Size Records> class PairSums {
public:
    PairSums(const Tile& tile, Size thread, Workspace& workspace, bool virial)
        : tile_(tile), thread_(thread), workspace_(workspace), wants_virial_(virial) {}

    SYM_INLINE void add(Size k, const Derivatives& by) {
        const typename Derivatives::Packed all = by.packed();
        std::array<Vec, 4 * Records> terms;
#pragma GCC unroll 12
        for (Size n = 0; n < 4 * Records; ++n) {
            terms[n] = summable(all[n]);
            own_[n] -= terms[n];
        }
        workspace_.sums.add(thread_, tile_.slots[k].index, terms);
        if (wants_virial_) {
            virial_[0] += by.vector.x * tile_.slots[k].vector;
            virial_[1] += by.vector.y * tile_.slots[k].vector;
            virial_[2] += by.vector.z * tile_.slots[k].vector;
        }
    }

    void finish() {
        workspace_.sums.add(thread_, tile_.atoms, own_);
        for (Size row = 0; row < 3 && wants_virial_; ++row) {
            Field& virials = workspace_.virials;
            virials.write(tile_.atoms, virials.read(tile_.atoms, row) + virial_[row], row);
        }
    }

private:
    std::array<Vec, 4 * Records> own_{};
    std::array<Vec3, 3> virial_{};
    const Tile& tile_;
    Size thread_;
    Workspace& workspace_;
    bool wants_virial_;
};

}  // namespace sym
