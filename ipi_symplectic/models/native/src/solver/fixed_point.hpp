// The damped fixed-point iteration of the paper.
#pragma once

#include "equation.hpp"

namespace sym {

class FixedPoint final : public UpdateRule {
public:
    explicit FixedPoint(const SymSettings& settings)
        : mixing_(settings.mixing > 0 ? settings.mixing : MIXING) {}

    Vector propose(const Vector& iterate, const Vector& residual) override {
        return plus(iterate, mixing_, residual);
    }

private:
    static constexpr double MIXING = 0.3;

    double mixing_;
};

}  // namespace sym
