// The weights that a model is made from, by the names that they have in torch.
#pragma once

#include <stdexcept>
#include <string>

#include "symplectic.h"
#include "vector.hpp"

namespace sym {

struct BadWeights : std::runtime_error {
    using std::runtime_error::runtime_error;
};

// The weights of one module.
class Weights {
public:
    Weights(const SymWeight* all, Size count) : all_(all), count_(count) {}

    // Those of a sub-module.
    Weights operator/(const std::string& module) const {
        Weights inner = *this;
        inner.prefix_ += module + ".";
        return inner;
    }

    [[nodiscard]] std::vector<float> array(const std::string& name, Size size) const {
        const std::string key = prefix_ + name;
        for (Size k = 0; k < count_; ++k) {
            if (key == all_[k].name && all_[k].size == size) {
                return {all_[k].values, all_[k].values + size};
            }
        }
        throw BadWeights("it has no weight " + key + " of size " + std::to_string(size));
    }

    [[nodiscard]] float number(const std::string& name) const { return array(name, 1)[0]; }

private:
    const SymWeight* all_;
    Size count_;
    std::string prefix_;
};

}  // namespace sym
