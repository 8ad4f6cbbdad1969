// One part of a system that several processes share, or else the whole system.
//
// A part computes for its own atoms alone. Its ghosts, which follow them in every array, are copies
// of the atoms around it. Each call here must be made by all parts, in the same order.
#pragma once

#include <limits>

#include "symplectic.h"
#include "vector.hpp"

namespace sym {

// The index of no atom.
constexpr int32_t NOBODY = -1;

// The largest of a value over atoms, and the atom that has it. NaN counts as infinity.
struct Worst {
    double value = -std::numeric_limits<double>::infinity();
    Size atom = NOBODY;

    SYM_INLINE void consider(double candidate, Size its_atom) {
        if (!(candidate <= value) && value < std::numeric_limits<double>::infinity()) {
            value = std::isnan(candidate) ? std::numeric_limits<double>::infinity() : candidate;
            atom = its_atom;
        }
    }
};

// Joins the findings of two runs of atoms; the first wins a tie.
inline Worst worse(Worst first, const Worst& second) {
    first.consider(second.value, second.atom);
    return first;
}

class Domain {
public:
    explicit Domain(SymDomain* part = nullptr) : part_(part) {}

    [[nodiscard]] bool is_whole() const { return part_ == nullptr; }
    [[nodiscard]] Size ghosts() const { return is_whole() ? 0 : part_->ghosts; }

    // Whether the ghosts include every atom that was within this distance in Å of an own one at the
    // start of the step. Unlike the others, this call stays within the part.
    [[nodiscard]] bool has_ghosts_within(double distance) const {
        if (is_whole()) {
            return true;
        }
        part_->wanted_shell = std::max(part_->wanted_shell, distance);
        return distance <= part_->shell;
    }

    // Copies the first `count` values of each row from the atoms to their ghosts.
    template <class T> void to_ghosts(T* rows, Size stride, Size count) const {
        if (!is_whole()) {
            part_->forward(part_->context, rows, stride * sizeof(T), count * sizeof(T));
        }
    }

    // Adds the rows of the ghosts to those of their atoms.
    void from_ghosts(Double4* rows, Size count) const {
        if (!is_whole()) {
            part_->reverse(part_->context, reinterpret_cast<double*>(rows), 4 * count);
        }
    }

    // Replaces each value by its sum, or its largest or least, over the parts.
    void reduce(double* values, Size count, SymReduction how = SYM_SUM) const {
        if (!is_whole()) {
            part_->reduce(part_->context, values, count, how);
        }
    }

    // `T` is a double, or any array of them.
    template <class T> [[nodiscard]] T sum(T values) const {
        constexpr Size BYTES = sizeof(T);
        reduce(reinterpret_cast<double*>(&values), BYTES / Size(sizeof(double)));
        return values;
    }

    [[nodiscard]] double largest(double value) const {
        reduce(&value, 1, SYM_LARGEST);
        return value;
    }

    // The worst of all parts. Its atom is NOBODY in the parts that do not own it.
    [[nodiscard]] Worst worst(const Worst& own) const {
        const double value = largest(own.value);
        return {value, value == own.value ? own.atom : NOBODY};
    }

private:
    SymDomain* part_;
};

}  // namespace sym
