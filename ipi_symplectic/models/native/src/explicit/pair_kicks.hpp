// The pair forces of the explicit step: Fᵢ = −Σⱼ f(r)·r̂, with r̂ from atom i to its neighbour j.
//
// f is a uniform cubic B-spline from r = 0 to the cut-off, for each pair of species. Its
// control points are (species, species, intervals), and all that follow them are zero.
#pragma once

#include "../graph.hpp"
#include "../storage.hpp"

namespace sym {

// What one kick does to the atoms of a tile.
struct Push {
    Vec3 force{};                  // in eV/Å
    std::array<Vec3, 3> virial{};  // the rows of ½·Σⱼ f·r·r̂ ⊗ r̂, in eV
    Vec closeness{};               // the largest of the pairs' nearest distance over their r
};

class PairKicks {
public:
    PairKicks(const Weights& weights, Size species)
        : cutoff(weights.number("cutoff")),
          species_(species),
          nearest_(weights.array("nearest", species * species)) {
        if (!(cutoff > 0 && cutoff < 50)) {
            throw BadWeights("the cut-off of its pair forces is not a length");
        }
        const Size splines = species * species;
        const std::vector<float> points = weights.array("control_points", splines * INTERVALS);
        for (Size spline = 0; spline < splines; ++spline) {
            const auto point = [&](Size k) {
                return k < INTERVALS ? points[(spline * INTERVALS) + k] : 0.0F;
            };
            for (Size k = 0; k <= INTERVALS; ++k) {
                const float a = point(k), b = point(k + 1), c = point(k + 2), d = point(k + 3);
                cubics_.push_back(Float4{a + (4 * b) + c, 3 * (c - a), 3 * (a + c) - (6 * b),
                                         d - a + 3 * (b - c)} /
                                  6.0F);
            }
        }
    }

    // The tile's slots are moved by the first record of `state`, in Å.
    template <bool Virial> [[nodiscard]] Push push(const Tile& tile, const Field& state) const {
        const Vec3 own = state.read(tile.atoms);
        const float density = INTERVALS / cutoff;
        Push total;
        tile.for_each_slot([&](Size other, Size k) {
            const Size kinds = (tile.species * species_) + other;
            const Vec3 vector = tile.slots[k].vector + (state.read(tile.slots[k].index) - own);
            const Vec squared = dot(vector, vector), inverse_length = 1.0F / sqrt(squared);
            const Float4* cubics = &cubics_[kinds * (INTERVALS + 1)];
            const Vec strength = spline(cubics, density * squared * inverse_length);
            const Vec3 force = (-strength * inverse_length) * vector;
            total.force += force;
            const Vec closeness = nearest_[kinds] * inverse_length;
            total.closeness = closeness > total.closeness ? closeness : total.closeness;
            if constexpr (Virial) {
                total.virial[0] += (-0.5F * force.x) * vector;
                total.virial[1] += (-0.5F * force.y) * vector;
                total.virial[2] += (-0.5F * force.z) * vector;
            }
        });
        return total;
    }

    float cutoff;

private:
    static constexpr Size INTERVALS = 64;

    // `place` is r in intervals. Beyond the cut-off, and for a NaN, this is exactly zero.
    SYM_INLINE static Vec spline(const Float4* cubics, Vec place) {
        place = place < float(INTERVALS) ? place : splat(INTERVALS);
        const Indices interval = __builtin_convertvector(place, Indices);
        const Vec t = place - __builtin_convertvector(interval, Vec);
        const Vec4 factors = gather([&](Size lane) { return cubics[interval[lane]]; });
        return factors[0] + t * (factors[1] + t * (factors[2] + t * factors[3]));
    }

    Size species_;
    std::vector<float> nearest_;  // (species, species) in Å; inside it the forces are a guess
    std::vector<Float4> cubics_;  // the factors of 1, t, t² and t³ in each interval, and beyond
};

}  // namespace sym
