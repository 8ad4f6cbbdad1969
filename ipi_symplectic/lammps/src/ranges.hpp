// Whether a state lies outside the range that the model was trained on, as in monitor/ranges.py.
#pragma once

#include "step.hpp"

namespace symplectic {

// Findings in words, by kind.
using Findings = std::map<std::string, std::string>;

class Ranges : protected Pointers {
public:
    Ranges(LAMMPS* lammps, const ModelFile& model)
        : Pointers(lammps), model_(model), limits_(model.limits), trained_(model.trained) {}

    // All ranks must call it. `closest` is (elements, elements) in Å.
    [[nodiscard]] Findings outside(const Temperatures& temperatures,
                                   const std::vector<double>& closest) const {
        Findings found;
        if (trained_.hottest > 0) {
            add_temperature(found, temperatures);
            add_volume(found);
            add_pairs(found, closest);
        }
        return found;
    }

private:
    void add_temperature(Findings& found, const Temperatures& temperatures) const {
        const double slack = 1 + limits_.temperature_margin +
                             (limits_.temperature_deviations * temperatures.scatter());
        const double kelvin = temperatures.before;
        if (kelvin < trained_.coldest / (slack * slack) || kelvin > trained_.hottest * slack) {
            found["temperature"] = fmt::format(
                "the temperature is {:.4g} K, but the model {} was trained from {:.0f} to {:.0f} K",
                kelvin, model_.path, trained_.coldest, trained_.hottest);
        }
    }

    void add_volume(Findings& found) const {
        const double volume = volume_per_atom(*domain, *atom);
        const double low = trained_.smallest_volume, high = trained_.largest_volume;
        const bool is_outside = volume < (1 - limits_.volume_margin) * low ||
                                (high > 0 && volume > (1 + limits_.volume_margin) * high);
        if (domain->nonperiodic == 0 && is_outside && !has_vacuum()) {
            found["volume"] = fmt::format(
                "the volume is {:.4g} Å³ per atom, but the model {} was trained from {:.4g}{} Å³",
                volume, model_.path, low, high > 0 ? fmt::format(" to {:.4g}", high) : "");
        }
    }

    void add_pairs(Findings& found, const std::vector<double>& closest) const {
        const size_t count = model_.elements.size();
        for (size_t n = 0; n < count * count; ++n) {
            const std::string &first = model_.elements[n / count],
                              &second = model_.elements[n % count];
            const double seen = trained_.closest[n];
            if (first <= second &&
                closest[n] < limits_.distance_share * (seen > 0 ? seen : model_.cutoff)) {
                const std::string pair = fmt::format("{}-{}", first, second);
                found[pair] =
                    fmt::format("one {} pair is {:.2f} Å apart, but the model {} {}", pair,
                                closest[n], model_.path,
                                seen > 0 ? fmt::format("saw none closer than {:.2f} Å", seen)
                                         : "never met such a pair in training");
            }
        }
    }

    // Whether an empty layer crosses the box, whose volume then says nothing of the matter.
    [[nodiscard]] bool has_vacuum() const {
        const Triple widths = face_distances(*domain);
        for (size_t axis = 0; axis < 3; ++axis) {
            const double least = limits_.vacuum / widths[axis];
            if (widest_layer(axis, size_t(std::ceil(1 / least))) > least) {
                return true;
            }
        }
        return false;
    }

    // The widest empty share of a box vector. The ranks compare only the first and the last atom
    // of each slice, so it misses a layer that is thinner than one.
    [[nodiscard]] double widest_layer(size_t axis, size_t slices) const {
        std::vector<double> first(slices, HUGE_VAL), last(slices, -HUGE_VAL);
        for (int i = 0; i < atom->nlocal; ++i) {
            Triple fraction{};
            domain->x2lamda(atom->x[i], fraction.data());
            const double place = fraction[axis] - std::floor(fraction[axis]);
            const size_t slice = place < 1 ? size_t(place * double(slices)) % slices : 0;
            first[slice] = std::min(first[slice], place);
            last[slice] = std::max(last[slice], place);
        }
        MPI_Allreduce(MPI_IN_PLACE, first.data(), int(slices), MPI_DOUBLE, MPI_MIN, world);
        MPI_Allreduce(MPI_IN_PLACE, last.data(), int(slices), MPI_DOUBLE, MPI_MAX, world);
        double widest = 0, previous = *std::max_element(last.begin(), last.end()) - 1;
        for (size_t slice = 0; slice < slices; ++slice) {
            if (first[slice] <= last[slice]) {
                widest = std::max(widest, first[slice] - previous);
                previous = last[slice];
            }
        }
        return widest;
    }

    const ModelFile& model_;
    const Limits& limits_;
    const TrainingRange& trained_;
};

}  // namespace symplectic
