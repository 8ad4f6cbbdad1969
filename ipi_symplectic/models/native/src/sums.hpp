// Sums on atoms, to which any thread may add in any order with the same result to the bit.
//
// Each term is rounded to a multiple of 2⁻³³ and summed in double precision. No sum below 2²⁰ is
// then ever rounded, so the order cannot matter. The terms are derivatives of a readout of order
// one.
#pragma once

#include "graph.hpp"
#include "threads.hpp"

namespace sym {

SYM_INLINE Vec summable(Vec term) {
    constexpr float SHIFT = 0x1.8p-9F;
    return (term + SHIFT) - SHIFT;
}

class Sums {
public:
    // Starts from zero, with this many records of four for each atom.
    void start(Size atoms, Size records, Size threads, const Domain& domain) {
        atoms_ = atoms;
        domain_ = domain;
        records_ = records;
        parts_.resize(threads);
        for (std::vector<Double4>& part : parts_) {
            if (!collected_) {
                part.clear();
            }
            grow(part, (atoms + domain.ghosts() + 1) * records);
        }
        collected_ = false;
    }

    // The terms must have gone through `summable`, or be sums of such terms.
    template <size_t N>
    SYM_INLINE void add(Size thread, const Indices& atoms, const std::array<Vec, N>& terms,
                        Size first = 0) {
        Double4* part = parts_[thread].data() + records_ + first;
        const Indices starts = atoms;
        const Size stride = records_;
#pragma GCC unroll 8
        for (size_t n = 0; n < N; n += 4) {
            scatter({terms[n], terms[n + 1], terms[n + 2], terms[n + 3]},
                    [&](Size lane, Float4 value) {
                        (&strided(part, starts[lane], stride))[n / 4] += widened(value);
                    });
        }
    }

    // Calls `take(atom, record, total)` for each record of each own atom, and clears the sums.
    template <class Take> void collect(Threads& threads, const Take& take) {
        Double4* totals = parts_[0].data() + records_;
        const Size rows = atoms_ + domain_.ghosts();
        threads.for_each_cheap(parts_.size() > 1 ? rows * records_ : 0, [&](Size n) {
            for (auto part = parts_.begin() + 1; part != parts_.end(); ++part) {
                // Most are zero, and writing those would take their cache line from its thread.
                Double4& own = (*part)[records_ + n];
                if (own[0] != 0 || own[1] != 0 || own[2] != 0 || own[3] != 0) {
                    totals[n] += std::exchange(own, Double4{});
                }
            }
        });
        domain_.from_ghosts(totals, records_);
        threads.for_each_cheap(atoms_, [&](Size atom) {
            for (Size record = 0; record < records_; ++record) {
                take(atom, record,
                     narrowed(std::exchange(totals[(atom * records_) + record], Double4{})));
            }
        });
        std::fill(totals + (atoms_ * records_), totals + (rows * records_), Double4{});
        for (std::vector<Double4>& part : parts_) {
            std::fill_n(part.begin(), records_, Double4{});
        }
        collected_ = true;
    }

private:
    Size atoms_ = 0, records_ = 0;
    Domain domain_;
    bool collected_ = true;                    // false if an error has left terms behind
    std::vector<std::vector<Double4>> parts_;  // one for each thread, with the rows of a Field
};

}  // namespace sym
