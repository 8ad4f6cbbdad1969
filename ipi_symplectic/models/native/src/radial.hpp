// The radial functions of every network: R[b] = exp(−SHARPNESS·(x − b)²)·(1 − r⁴/cutoff⁴)³. x is
// linear in log r, from 0 at `log_inner`, (species, species), to the last b at the cut-off.
#pragma once

#include "storage.hpp"
#include "vector.hpp"

namespace sym {

constexpr float SHARPNESS = 0.6F;
constexpr Size MOST_RADIAL = 64;

using Radials = std::array<Vec, MOST_RADIAL>;

// A function of r² with its derivative by r².
struct Sloped {
    Vec value, slope;
};

class RadialBasis {
public:
    RadialBasis(const Weights& weights, Size species, Size functions)
        : size(functions),
          cutoff(weights.number("cutoff")),
          species_(species),
          inverse_square_(1 / (cutoff * cutoff)) {
        if (!(cutoff > 0 && cutoff < 50)) {
            throw BadWeights("its cut-off is not a length");
        }
        if (size > MOST_RADIAL) {
            throw BadWeights("it has too many radial functions");
        }
        for (const double inner : weights.array("log_inner", species * species)) {
            const double density = double(size - 1) / (std::log(double(cutoff)) - inner);
            ranges_.push_back({float(std::exp(-2 * inner)), float(0.5 * density)});
        }
    }

    // Where the functions of a pair of species start, and how densely they lie in log r².
    struct Range {
        float inverse_square, density;
    };

    [[nodiscard]] Range range(Size own, Size other) const {
        return ranges_[(own * species_) + other];
    }

    // The cut-off function of r²; two of its derivatives vanish at the cut-off.
    [[nodiscard]] SYM_INLINE Sloped envelope(Vec squared) const {
        const Vec share = squared * inverse_square_;
        const Vec inside = at_least(1.0F - share * share, 0);
        return {inside * inside * inside, (-6 * inverse_square_) * share * (inside * inside)};
    }

    // x at this r².
    SYM_INLINE static Vec coordinate(Range range, Vec squared) {
        return range.density * log(squared * range.inverse_square);
    }

    // Two exponentials give a dozen functions. From the one in the middle at offset t, the k-th to
    // either side follows by a factor exp(±2·SHARPNESS·t)ᵏ · exp(−SHARPNESS·k²).
    SYM_INLINE void gaussians(Vec x, Vec* values) const {
        for (Size first = 0; first < size; first += RUN) {
            const Size count = std::min(RUN, size - first), middle = first + (count / 2);
            const Vec offset = clamp(x - float(middle), -LARGEST_OFFSET, LARGEST_OFFSET);
            const Vec up = exp((2 * SHARPNESS) * offset), down = 1.0F / up;
            Vec above = exp(-SHARPNESS * offset * offset), below = above;
            values[middle] = above;
#pragma GCC unroll 6
            for (Size k = 1; k <= RUN / 2; ++k) {
                if (middle - k < first) {
                    break;
                }
                below *= down;
                above *= up;
                values[middle - k] = below * decay_[k];
                if (middle + k < first + count) {
                    values[middle + k] = above * decay_[k];
                }
            }
        }
    }

    // Σ weights·gaussians, with its derivative by r².
    template <class Weight>
    [[nodiscard]] SYM_INLINE Sloped weighted(Range range, Vec squared, Vec x, const Vec* gaussians,
                                             const Weight* weights) const {
        Vec value{}, moment{};
        for (Size b = 0; b < size; ++b, x -= 1.0F) {
            const Vec term = weights[b] * gaussians[b];
            value += term;
            moment += term * x;
        }
        return {value, (-2 * SHARPNESS * range.density) * moment / squared};
    }

    Size size;
    float cutoff;

private:
    static constexpr Size RUN = 12;
    // Beyond it the middle function would underflow, and every function of the run is below 1e-9.
    static constexpr float LARGEST_OFFSET = 12.0F;

    static std::array<float, (RUN / 2) + 1> decay() {
        std::array<float, (RUN / 2) + 1> factors{};
        for (Size k = 0; k <= RUN / 2; ++k) {
            factors[k] = float(std::exp(-double(SHARPNESS) * double(k * k)));
        }
        return factors;
    }

    Size species_;
    float inverse_square_;
    std::vector<Range> ranges_;
    std::array<float, (RUN / 2) + 1> decay_ = decay();
};

}  // namespace sym
