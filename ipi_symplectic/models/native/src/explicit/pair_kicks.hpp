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

    // The tile's slots are moved by `moves`, in Å.
    template <bool Virial> [[nodiscard]] Push push(const Tile& tile, const Field& moves) const {
        const Vec3 own = moves.read(tile.atoms);
        std::array<Located, RUN> run;
        Push total;
        for (Size other = 0; other < species_; ++other) {
            const Size kinds = (tile.species * species_) + other, end = tile.starts[other + 1];
            const Float4* cubics = &cubics_[kinds * (INTERVALS + 1)];
            Vec inverse_shortest{};
            for (Size first = tile.starts[other]; first < end; first += RUN) {
                const Size count = std::min(RUN, end - first);
                for (Size n = 0; n < count; ++n) {
                    const Slot& slot = tile.slots[first + n];
                    run[n].vector = slot.vector + (moves.read(slot.index) - own);
                }
                for (Size n = 0; n < count; ++n) {
                    locate(run[n]);
                    const Vec inverse = run[n].inverse_length;
                    inverse_shortest = inverse > inverse_shortest ? inverse : inverse_shortest;
                }
                for (Size n = 0; n < count; ++n) {
                    add<Virial>(run[n], cubics, total);
                }
            }
            const Vec closeness = nearest_[kinds] * inverse_shortest;
            total.closeness = closeness > total.closeness ? closeness : total.closeness;
        }
        return total;
    }

    float cutoff;

private:
    static constexpr Size INTERVALS = 64;

    // So many slots go through each stage in turn. One loop over all stages would be a long chain
    // of dependent operations, and leave the processor idle.
    static constexpr Size RUN = 32;

    struct Located {
        Vec3 vector;
        Vec inverse_length;
        Indices interval;
        Vec t;  // the share of that interval
    };

    // Beyond the cut-off, and for a NaN, this finds the interval whose cubic is exactly zero.
    SYM_INLINE void locate(Located& pair) const {
        const Vec length = sqrt(dot(pair.vector, pair.vector));
        Vec place = (INTERVALS / cutoff) * length;
        place = place < float(INTERVALS) ? place : splat(INTERVALS);
        pair.inverse_length = 1.0F / length;
        pair.interval = __builtin_convertvector(place, Indices);
        pair.t = place - __builtin_convertvector(pair.interval, Vec);
    }

    template <bool Virial>
    SYM_INLINE static void add(const Located& pair, const Float4* cubics, Push& total) {
        const Vec4 factors = gather([&](Size lane) { return cubics[pair.interval[lane]]; });
        const Vec t = pair.t;
        const Vec strength = factors[0] + t * (factors[1] + t * (factors[2] + t * factors[3]));
        const Vec3 force = (-strength * pair.inverse_length) * pair.vector;
        total.force += force;
        if constexpr (Virial) {
            total.virial[0] += (-0.5F * force.x) * pair.vector;
            total.virial[1] += (-0.5F * force.y) * pair.vector;
            total.virial[2] += (-0.5F * force.z) * pair.vector;
        }
    }

    Size species_;
    std::vector<float> nearest_;  // (species, species) in Å; inside it the forces are a guess
    std::vector<Float4> cubics_;  // the factors of 1, t, t² and t³ in each interval, and beyond
};

}  // namespace sym
