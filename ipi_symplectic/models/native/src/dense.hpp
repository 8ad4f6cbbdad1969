// The layers that work on one atom's features, with weights for each species.
//
// Here and in the other networks, `by_x` is the derivative of the result by x.
#pragma once

#include "products.hpp"
#include "storage.hpp"

namespace sym {

// x·σ(x) in place, and its derivative.
inline void silu(Vec* values, Vec* slopes, Size count) {
    for (Size n = 0; n < count; ++n) {
        const Vec x = values[n], sigmoid = 1.0F / (1.0F + exp(clamp(-x, -80, 80)));
        values[n] = x * sigmoid;
        slopes[n] = sigmoid * (1.0F + x * (1.0F - sigmoid));
    }
}

// y = L·(h, x), with h = silu(W₂·silu(gain·W₁·x + b₁) + b₂): two hidden layers beside a linear
// path. W₁ is (species, inputs, width), W₂ (width out, width in) and L (species, width + inputs,
// outputs).
class Perceptron {
public:
    // One thread's room for a pass forward and back.
    using State = std::vector<Vec>;

    Perceptron(const Weights& weights, Size species, Size inputs, Size width, Size outputs,
               float gain)
        : inputs_(inputs),
          width_(width),
          outputs_(outputs),
          first_(weights.array("first.weight", species * inputs * width)),
          first_bias_(weights.array("first_bias", species * width)),
          second_(weights.array("second.weight", width * width)),
          second_bias_(weights.array("second.bias", width)),
          last_(weights.array("last.weight", species * (width + inputs) * outputs)) {
        for (float& weight : first_) {
            weight *= gain;
        }
    }

    void forward(Size species, const Vec* features, Vec* outputs, State& state) const {
        const auto [one, two, slope_one, slope_two] = layers(state);
        for (Size n = 0; n < width_; ++n) {
            one[n] = splat(first_bias_[(species * width_) + n]);
            two[n] = splat(second_bias_[n]);
        }
        apply({first(species), 1, width_}, features, one, width_, inputs_, Into::ADD);
        silu(one, slope_one, width_);
        apply({second_.data(), width_, 1}, one, two, width_, width_, Into::ADD);
        silu(two, slope_two, width_);
        apply({last(species, 0), 1, outputs_}, two, outputs, outputs_, width_, Into::REPLACE);
        apply({last(species, width_), 1, outputs_}, features, outputs, outputs_, inputs_,
              Into::ADD);
    }

    // Follows `forward` with the same state.
    void backward(Size species, const Vec* by_outputs, Vec* by_features, State& state) const {
        const auto [by_one, by_two, slope_one, slope_two] = layers(state);
        apply({last(species, 0), outputs_, 1}, by_outputs, by_two, width_, outputs_, Into::REPLACE);
        for (Size n = 0; n < width_; ++n) {
            by_two[n] *= slope_two[n];
        }
        apply({second_.data(), 1, width_}, by_two, by_one, width_, width_, Into::REPLACE);
        for (Size n = 0; n < width_; ++n) {
            by_one[n] *= slope_one[n];
        }
        apply({last(species, width_), outputs_, 1}, by_outputs, by_features, inputs_, outputs_,
              Into::REPLACE);
        apply({first(species), width_, 1}, by_one, by_features, inputs_, width_, Into::ADD);
    }

private:
    static void apply(Matrix<const float> weights, const Vec* from, Vec* to, Size rows, Size depth,
                      Into into) {
        multiply(weights, {from, 1, 0}, {to, 1, 0}, {rows, depth, 1}, into);
    }

    std::array<Vec*, 4> layers(State& state) const {
        grow(state, 4 * width_);
        Vec* start = state.data();
        return {start, start + width_, start + (2 * width_), start + (3 * width_)};
    }

    [[nodiscard]] const float* first(Size species) const {
        return &first_[species * inputs_ * width_];
    }
    [[nodiscard]] const float* last(Size species, Size input) const {
        return &last_[((species * (width_ + inputs_)) + input) * outputs_];
    }

    Size inputs_, width_, outputs_;
    std::vector<float> first_, first_bias_, second_, second_bias_, last_;
};

// mixed[m, n] = Σ W[own, other, i, n]·scale[own, other, i]·(moments[other][m, i] − mean[own, other,
// i]), over the neighbouring species `other` and the inputs i, which are (kinds, radial functions).
// m is a component. The scale and the mean are folded into W and a bias.
class MomentMixer {
public:
    MomentMixer(const Weights& weights, Size species, Size components, Size inputs, Size outputs)
        : species_(species),
          components_(components),
          inputs_(inputs),
          outputs_(outputs),
          weights_(weights.array("linear.weight", species * species * inputs * outputs)) {
        const std::vector<float> mean = weights.array("mean", species * species * inputs);
        const std::vector<float> scale = weights.array("scale", species * species * inputs);
        std::vector<double> bias(species * outputs);
        for (Size row = 0; row < species * species * inputs; ++row) {
            for (Size n = 0; n < outputs; ++n) {
                weights_[(row * outputs) + n] *= scale[row];
                bias[(row / (species * inputs) * outputs) + n] -=
                    double(mean[row]) * weights_[(row * outputs) + n];
            }
        }
        bias_.assign(bias.begin(), bias.end());
    }

    void start(Size own, Vec* mixed) const {
        for (Size component = 0; component < components_; ++component) {
            for (Size n = 0; n < outputs_; ++n) {
                mixed[(component * outputs_) + n] = splat(bias_[(own * outputs_) + n]);
            }
        }
    }

    void add(Size own, Size other, const Vec* moments, Vec* mixed) const {
        multiply<float>({block(own, other), 1, outputs_}, {moments, 1, inputs_},
                        {mixed, 1, outputs_}, {outputs_, inputs_, components_}, Into::ADD);
    }

    void backward(Size own, Size other, const Vec* by_mixed, Vec* by_moments) const {
        multiply<float>({block(own, other), outputs_, 1}, {by_mixed, 1, outputs_},
                        {by_moments, 1, inputs_}, {inputs_, outputs_, components_}, Into::REPLACE);
    }

private:
    [[nodiscard]] const float* block(Size own, Size other) const {
        return &weights_[((own * species_) + other) * inputs_ * outputs_];
    }

    Size species_, components_, inputs_, outputs_;
    std::vector<float> weights_, bias_;
};

}  // namespace sym
