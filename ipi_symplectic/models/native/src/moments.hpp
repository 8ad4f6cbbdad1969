// Moments: sums over an atom's neighbours of pair functions times radial functions.
#pragma once

#include <string>

#include "dense.hpp"
#include "graph.hpp"

namespace sym {

// Moments that rotate alike and have one parity in the velocities. Its pair functions are laid out
// as (components, kinds).
struct Group {
    Size components, kinds, channels;
};

constexpr float ROOT_1_5 = 1.22474487F, ROOT_3 = 1.73205081F, ROOT_15 = 3.87298335F,
                ROOT_3_75 = 1.93649167F;

// The six l = 2 harmonics of a unit vector.
SYM_INLINE void second_harmonics(const Vec3& d, Vec* values) {
    values[0] = ROOT_1_5 * (d.x * d.x - 1.0F / 3);
    values[1] = ROOT_1_5 * (d.y * d.y - 1.0F / 3);
    values[2] = ROOT_1_5 * (d.z * d.z - 1.0F / 3);
    values[3] = ROOT_3 * d.x * d.y;
    values[4] = ROOT_3 * d.y * d.z;
    values[5] = ROOT_3 * d.z * d.x;
}

SYM_INLINE Vec3 second_harmonics_backward(const Vec3& d, const Vec* by) {
    return (2 * ROOT_1_5) * Vec3{by[0] * d.x, by[1] * d.y, by[2] * d.z} +
           ROOT_3 * Vec3{by[3] * d.y + by[5] * d.z, by[3] * d.x + by[4] * d.z,
                         by[4] * d.y + by[5] * d.x};
}

// The seven l = 3 harmonics.
SYM_INLINE void third_harmonics(const Vec3& d, Vec* values) {
    const Vec xx = d.x * d.x, yy = d.y * d.y, zz = d.z * d.z;
    values[0] = ROOT_15 * d.x * d.y * d.z;
    values[1] = d.x * (2.5F * xx - 1.5F);
    values[2] = d.y * (2.5F * yy - 1.5F);
    values[3] = d.z * (2.5F * zz - 1.5F);
    values[4] = ROOT_3_75 * d.x * (yy - zz);
    values[5] = ROOT_3_75 * d.y * (zz - xx);
    values[6] = ROOT_3_75 * d.z * (xx - yy);
}

SYM_INLINE Vec3 third_harmonics_backward(const Vec3& d, const Vec* by) {
    const Vec xx = d.x * d.x, yy = d.y * d.y, zz = d.z * d.z;
    const Vec x = by[4] * d.x, y = by[5] * d.y, z = by[6] * d.z;
    const Vec3 mixed{by[4] * (yy - zz) + 2.0F * d.x * (z - y),
                     by[5] * (zz - xx) + 2.0F * d.y * (x - z),
                     by[6] * (xx - yy) + 2.0F * d.z * (y - x)};
    return (ROOT_15 * by[0]) * Vec3{d.y * d.z, d.z * d.x, d.x * d.y} + ROOT_3_75 * mixed +
           Vec3{by[1] * (7.5F * xx - 1.5F), by[2] * (7.5F * yy - 1.5F), by[3] * (7.5F * zz - 1.5F)};
}

// From pair functions φ to invariants. The moments of one neighbouring species are M[c, b] = Σⱼ
// φ[c]·R[b], (functions, radial), and a MomentMixer turns each group's into X, (components,
// outputs). The first group's X are invariants. Each other's are Σₘ X[m, n]·X[m, channels + n].
//
// One neighbouring species is pooled and mixed at a time, and a few slots at a time, so that all of
// it stays in the L1 cache however many species there are.
class Moments {
public:
    // One thread's room for a pass forward and back.
    struct State {
        std::vector<Vec> functions, basis, moments, mixed, invariants;
        std::vector<Vec> by_functions, by_basis, by_mixed, by_invariants;
    };

    Moments(const Weights& mixers, const std::vector<Group>& groups, Size species, Size radial)
        : radial_(radial) {
        for (const Group& group : groups) {
            const Size outputs = parts_.empty() ? group.channels : 2 * group.channels;
            const MomentMixer mixer(mixers / std::to_string(parts_.size()), species,
                                    group.components, group.kinds * radial, outputs);
            parts_.push_back({group, mixer, functions_ * radial, mixed_, invariants_});
            functions_ += group.components * group.kinds;
            mixed_ += group.components * outputs;
            invariants_ += group.channels;
        }
    }

    [[nodiscard]] Size invariants() const { return invariants_; }

    // Where a group's mixed moments, (components, outputs), start in the state.
    [[nodiscard]] Size mixed_start(Size group) const { return parts_[group].mixed; }

    // Fills the state's mixed moments and invariants. `fill(slot, φ, R)` gives those of a slot.
    template <class Fill> void forward(const Tile& tile, const Fill& fill, State& state) const {
        make_room(state);
        for (const Part& part : parts_) {
            part.mixer.start(tile.species, &state.mixed[part.mixed]);
        }
        for (Size other = 0; other < tile.species_count(); ++other) {
            const Size begin = tile.starts[other], end = tile.starts[other + 1];
            if (begin == end) {
                continue;
            }
            for (Size first = begin; first < end; first += FORWARD_SLOTS) {
                const Size count = std::min(FORWARD_SLOTS, end - first);
                fill_slots(first, count, fill, state);
                multiply<Vec>({state.functions.data(), 1, functions_},
                              {state.basis.data(), radial_, 1}, {state.moments.data(), radial_, 1},
                              {functions_, count, radial_},
                              first == begin ? Into::REPLACE : Into::ADD);
            }
            for (const Part& part : parts_) {
                part.mixer.add(tile.species, other, &state.moments[part.moments],
                               &state.mixed[part.mixed]);
            }
        }
        take_invariants(state);
    }

    // Turns the state's `by_invariants` into its `by_mixed`.
    void invariants_backward(State& state) const {
        std::copy_n(state.by_invariants.begin(), parts_[0].group.channels, state.by_mixed.begin());
        for_each_product([&](Size invariant, Size left, Size right) {
            state.by_mixed[left] = state.by_invariants[invariant] * state.mixed[right];
            state.by_mixed[right] = state.by_invariants[invariant] * state.mixed[left];
        });
    }

    // From the state's `by_mixed`, calls `take(neighbouring species, slot, by_φ, by_R)`.
    template <class Fill, class Take>
    void backward(const Tile& tile, const Fill& fill, const Take& take, State& state) const {
        Vec* by_moments = state.moments.data();
        for (Size other = 0; other < tile.species_count(); ++other) {
            const Size begin = tile.starts[other], end = tile.starts[other + 1];
            if (begin == end) {
                continue;
            }
            for (const Part& part : parts_) {
                part.mixer.backward(tile.species, other, &state.by_mixed[part.mixed],
                                    by_moments + part.moments);
            }
            for (Size first = begin; first < end; first += BACKWARD_SLOTS) {
                const Size count = std::min(BACKWARD_SLOTS, end - first);
                fill_slots(first, count, fill, state);
                multiply<Vec>({by_moments, radial_, 1}, {state.basis.data(), 1, radial_},
                              {state.by_functions.data(), 1, functions_},
                              {functions_, radial_, count}, Into::REPLACE);
                multiply<Vec>({by_moments, 1, radial_}, {state.functions.data(), 1, functions_},
                              {state.by_basis.data(), 1, radial_}, {radial_, functions_, count},
                              Into::REPLACE);
                for (Size n = 0; n < count; ++n) {
                    take(other, first + n, &state.by_functions[n * functions_],
                         &state.by_basis[n * radial_]);
                }
            }
        }
    }

private:
    // The slots that are pooled at a time; tuned on 32 kB of L1 cache with AVX2.
    static constexpr Size FORWARD_SLOTS = 10, BACKWARD_SLOTS = 3;

    struct Part {
        Group group;
        MomentMixer mixer;
        Size moments, mixed, invariants;  // where its own start
    };

    void make_room(State& state) const {
        grow(state.functions, FORWARD_SLOTS * functions_);
        grow(state.basis, FORWARD_SLOTS * radial_);
        grow(state.by_functions, BACKWARD_SLOTS * functions_);
        grow(state.by_basis, BACKWARD_SLOTS * radial_);
        grow(state.moments, functions_ * radial_);
        grow(state.mixed, mixed_);
        grow(state.by_mixed, mixed_);
        grow(state.invariants, invariants_);
        grow(state.by_invariants, invariants_);
    }

    template <class Fill>
    SYM_INLINE void fill_slots(Size first, Size count, const Fill& fill, State& state) const {
        for (Size n = 0; n < count; ++n) {
            fill(first + n, &state.functions[n * functions_], &state.basis[n * radial_]);
        }
    }

    // Calls `visit(invariant, left, right)` for each two mixed moments whose product enters one.
    template <class Visit> SYM_INLINE void for_each_product(const Visit& visit) const {
        for (auto part = parts_.begin() + 1; part != parts_.end(); ++part) {
            const Size channels = part->group.channels;
            for (Size component = 0; component < part->group.components; ++component) {
                const Size left = part->mixed + (component * 2 * channels);
                for (Size n = 0; n < channels; ++n) {
                    visit(part->invariants + n, left + n, left + channels + n);
                }
            }
        }
    }

    void take_invariants(State& state) const {
        std::fill_n(state.invariants.begin(), invariants_, Vec{});
        std::copy_n(state.mixed.begin(), parts_[0].group.channels, state.invariants.begin());
        for_each_product([&](Size invariant, Size left, Size right) {
            state.invariants[invariant] += state.mixed[left] * state.mixed[right];
        });
    }

    Size radial_, functions_ = 0, mixed_ = 0, invariants_ = 0;
    std::vector<Part> parts_;
};

}  // namespace sym
