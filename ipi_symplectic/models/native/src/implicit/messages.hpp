// A second layer for S³: each atom gets a message on each neighbour's own surroundings.
//
// An atom mixes its moments of (1, r̂, Y₂(r̂)), and sends three scalars s, to which a perceptron of
// the invariants adds, two vectors v as (3, 2) and two tensors T as (6, 2). A pair gains the scalar
// functions s, r̂·v and Y₂·T, and the vector functions (s₀ + Y₂·T₀)·r̂ and (r̂·v₁)·r̂.
#pragma once

#include "../workspace.hpp"

namespace sym {

class MessageKind {
public:
    using Functions = PairFunctions<7, 2>;
    static constexpr bool PATH = true, MESSAGES = true;

    MessageKind(const Weights& weights, Size species, Size radial)
        : moments_(weights / "message_mixers",
                   {{1, 1, MIXED}, {3, 1, MIXED / 2}, {6, 1, MIXED / 2}}, species, radial),
          summary_(weights / "summary", species, 2 * MIXED, SUMMARY_WIDTH, SENT_SCALARS, 1) {}

    // The ten functions of the direction whose moments a message is made of.
    SYM_INLINE static void own_functions(const Vec3& direction, Vec* values) {
        values[0] = splat(1);
        store(values + 1, 1, direction);
        second_harmonics(direction, values + 4);
    }

    SYM_INLINE static Vec3 own_functions_backward(const Vec3& direction, const Vec* by) {
        return load(by + 1, 1) + second_harmonics_backward(direction, by + 4);
    }

    // What the atoms of a tile send. `fill` is as for `Moments::forward`.
    template <class Fill> Message send(const Tile& tile, const Fill& fill, Scratch& scratch) const {
        moments_.forward(tile, fill, scratch.message_moments);
        Message message{};
        summary_.forward(tile.species, scratch.message_moments.invariants.data(), message.data(),
                         scratch.summary);
        for (Size n = 0; n < SENT; ++n) {
            message[n] = MESSAGE_SCALE *
                         (SUMMARY_SCALE * message[n] + scratch.message_moments.mixed[source(n)]);
        }
        return message;
    }

    // Follows `send` with the same scratch. `take` is as for `Moments::backward`.
    template <class Fill, class Take>
    void send_backward(const Tile& tile, const Message& by_message, const Fill& fill,
                       const Take& take, Scratch& scratch) const {
        const Vec3 by_summary = (MESSAGE_SCALE * SUMMARY_SCALE) * load(by_message.data(), 1);
        const std::array<Vec, SENT_SCALARS> by_outputs{by_summary.x, by_summary.y, by_summary.z};
        summary_.backward(tile.species, by_outputs.data(),
                          scratch.message_moments.by_invariants.data(), scratch.summary);
        moments_.invariants_backward(scratch.message_moments);
        for (Size n = 0; n < SENT; ++n) {
            scratch.message_moments.by_mixed[source(n)] += MESSAGE_SCALE * by_message[n];
        }
        moments_.backward(tile, fill, take, scratch.message_moments);
    }

    // Adds the pair functions that hold a neighbour's message to those of `Functions::forward`.
    SYM_INLINE static void receive(const Vec3& direction, const Message& message, Vec* values) {
        for (Size n = 0; n < SENT_SCALARS; ++n) {
            values[PLAIN + n] = message[n];
        }
        for (Size n = 0; n < 2; ++n) {
            values[ALONG + n] = along(direction, message, n);
            values[ALIGNED + n] = aligned(values + Functions::SECOND, message, n);
        }
        store(values + Functions::VECTORS, Functions::VECTOR_KINDS,
              (message[0] + values[ALIGNED]) * direction);
        store(values + Functions::VECTORS + 1, Functions::VECTOR_KINDS,
              values[ALONG + 1] * direction);
    }

    // Fills `by_message`, and returns the derivative by the direction.
    SYM_INLINE static Vec3 receive_backward(const Vec3& direction, const Message& message,
                                            const Vec* by, Message& by_message) {
        std::array<Vec, 6> harmonics, by_harmonics;
        second_harmonics(direction, harmonics.data());
        const Vec3 by_first = load(by + Functions::VECTORS, Functions::VECTOR_KINDS);
        const Vec3 by_second = load(by + Functions::VECTORS + 1, Functions::VECTOR_KINDS);
        const std::array<Vec, 2> by_along{by[ALONG], by[ALONG + 1] + dot(by_second, direction)};
        const std::array<Vec, 2> by_aligned{by[ALIGNED] + dot(by_first, direction),
                                            by[ALIGNED + 1]};
        by_message = {by[PLAIN] + dot(by_first, direction), by[PLAIN + 1], by[PLAIN + 2]};
        Vec3 by_direction = (message[0] + aligned(harmonics.data(), message, 0)) * by_first +
                            along(direction, message, 1) * by_second;
        for (Size n = 0; n < 2; ++n) {
            store(&by_message[SENT_VECTORS + n], 2, by_along[n] * direction);
            by_direction += by_along[n] * load(&message[SENT_VECTORS + n], 2);
        }
        for (Size m = 0; m < 6; ++m) {
            const Size first = SENT_TENSORS + (2 * m);
            by_message[first] = by_aligned[0] * harmonics[m];
            by_message[first + 1] = by_aligned[1] * harmonics[m];
            by_harmonics[m] = by_aligned[0] * message[first] + by_aligned[1] * message[first + 1];
        }
        return by_direction + second_harmonics_backward(direction, by_harmonics.data());
    }

private:
    // As in builtin/implicit/messages.py, which gives the reasons.
    static constexpr Size MIXED = 8, SUMMARY_WIDTH = 32;
    static constexpr float MESSAGE_SCALE = 0.5F, SUMMARY_SCALE = 3.0F;
    // Places in a message, and among the scalar pair functions.
    static constexpr Size SENT_SCALARS = 3, SENT_VECTORS = 3, SENT_TENSORS = 9, SENT = 21;
    static constexpr Size PLAIN = 6, ALONG = 9, ALIGNED = 11;

    // The mixed moment, of (10 components, MIXED), that goes to this place of a message.
    static constexpr Size source(Size place) {
        return place < SENT_SCALARS ? place : (((place - 1) / 2) * MIXED) + ((place - 1) % 2);
    }

    SYM_INLINE static Vec along(const Vec3& direction, const Message& message, Size n) {
        return dot(direction, load(&message[SENT_VECTORS + n], 2));
    }

    SYM_INLINE static Vec aligned(const Vec* harmonics, const Message& message, Size n) {
        Vec sum{};
        for (Size m = 0; m < 6; ++m) {
            sum += harmonics[m] * message[SENT_TENSORS + (2 * m) + n];
        }
        return sum;
    }

    Moments moments_;
    Perceptron summary_;
};

}  // namespace sym
