// Sorting points into the bins of a grid, so that those near a place are found at once.
#pragma once

#include <algorithm>
#include <numeric>

#include "../vector.hpp"

namespace sym {

// A Cartesian grid around some points, with bins that hold runs of them.
class Bins {
public:
    Bins(const std::vector<Double4>& points, double size) : low_(points[0]), size_(size) {
        Double4 high = low_;
        for (const Double4& point : points) {
            low_ = point < low_ ? point : low_;
            high = point > high ? point : high;
        }
        const auto count = [&](Size axis) {
            return std::floor((high[axis] - low_[axis]) / size_) + 1;
        };
        const auto is_sparse = [&] {
            return count(0) * count(1) * count(2) > 8.0 * double(points.size());
        };
        // The few atoms that have flown off go into the outermost bins, and do not widen the rest.
        for (Size axis = 0; axis < 3 && is_sparse(); ++axis) {
            low_[axis] = quantile(points, axis, STRAYS);
            high[axis] = quantile(points, axis, 1 - STRAYS);
        }
        // A gas would otherwise fill the memory with empty bins.
        while (is_sparse()) {
            size_ *= 1.25;
        }
        counts_ = {Size(count(0)), Size(count(1)), Size(count(2))};
        starts_.assign((counts_[0] * counts_[1] * counts_[2]) + 1, 0);
        for (const Double4& point : points) {
            ++starts_[bin(point) + 1];
        }
        std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
        std::vector<int32_t> next = starts_;
        for (const Double4& point : points) {
            places.push_back(next[bin(point)]++);
        }
    }

    // Calls `visit(begin, end)` for runs of places that hold all points within reach of this one.
    template <class Visit>
    void around(const Double4& point, double reach, const Visit& visit) const {
        const Double4 low = point - reach, high = point + reach;
        const Size first = along(low, 2), last = along(high, 2);
        const Size first_y = along(low, 1), last_y = along(high, 1), last_x = along(high, 0);
        for (Size x = along(low, 0); x <= last_x; ++x) {
            for (Size y = first_y; y <= last_y; ++y) {
                const Size row = ((x * counts_[1]) + y) * counts_[2];
                visit(starts_[row + first], starts_[row + last + 1]);
            }
        }
    }

    // Where each point goes when they are sorted by bin.
    std::vector<int32_t> places;

private:
    static constexpr double STRAYS = 0.01;

    static double quantile(const std::vector<Double4>& points, Size axis, double share) {
        std::vector<double> values(points.size());
        std::transform(points.begin(), points.end(), values.begin(),
                       [&](const Double4& point) { return point[axis]; });
        const auto place = values.begin() + std::lround(share * double(values.size() - 1));
        std::nth_element(values.begin(), place, values.end());
        return *place;
    }

    [[nodiscard]] Size along(const Double4& point, Size axis) const {
        return std::clamp(Size((point[axis] - low_[axis]) / size_), Size(0), counts_[axis] - 1);
    }

    [[nodiscard]] Size bin(const Double4& point) const {
        return (((along(point, 0) * counts_[1]) + along(point, 1)) * counts_[2]) + along(point, 2);
    }

    Double4 low_;
    double size_;
    std::array<Size, 3> counts_{};
    std::vector<int32_t> starts_;
};

}  // namespace sym
