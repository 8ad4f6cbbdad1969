// An atom's environment, described by invariants of the moments over its neighbours.
//
// With the radial functions R(r) of radial.hpp, atom i has the features Fᵢ = Σⱼ f·R(r)·r̂, a learned
// pair force, and on a path Jᵢ = Σⱼ g·R(r)·(r̂·Δu)·r̂, its rate of change; f and g are (species,
// species, radial). The moments pool functions of r̂, ΔF and Δu, where Δ is the neighbour's value
// less the atom's. On a path their R is the mean over the two points r + bend·ΔF ± (offset·Δu +
// jerk·ΔJ).
//
// So a gradient takes three sweeps over all atoms: `share` makes the features; `forward` and
// `backward` run on one tile at a time; `share_backward` carries the derivatives by the features to
// the pairs.
#pragma once

#include <memory>

#include "pair_sums.hpp"
#include "radial.hpp"
#include "workspace.hpp"

namespace sym {

// A kind of environment names its pair functions, and says whether it looks at two points of the
// path. A kind that has messages is also the layer that makes them.
template <bool Path> struct OneLayerKind {
    using Functions = PairFunctions<>;
    static constexpr bool PATH = Path, MESSAGES = false;
};
using PlainKind = OneLayerKind<false>;
using PathKind = OneLayerKind<true>;

// The records of `Workspace::features`.
constexpr Size VELOCITY = 0, FORCE = 1, JERK = 2, MESSAGE = 3;

template <class Kind> class Environment {
public:
    using Functions = typename Kind::Functions;
    using Derivatives = PairDerivatives<Functions::USES_VELOCITIES>;
    static constexpr Size RECORDS = Derivatives::RECORDS + (Kind::MESSAGES ? MESSAGE_RECORDS : 0);
    static_assert(4 * RECORDS <= SYM_WIDEST_EXCHANGE);

    Environment(const Weights& weights, Size species, Size radial, Size width)
        : basis(weights / "basis", species, radial),
          moments(weights / "mixers", Functions::layout(width), species, radial),
          velocity_scale(weights.number("velocity_scale")),
          species_(species),
          pair_force_(scaled(weights, "pair_force")) {
        if constexpr (Kind::PATH) {
            const std::vector<float> path = weights.array("path", 2);
            jerk_ = scaled(weights, "jerk");
            bend_ = velocity_scale * (BEND + (BEND_GAIN * path[0]));
            offset_ = velocity_scale * (OFFSET + (OFFSET_GAIN * path[1]));
        }
        if constexpr (Kind::MESSAGES) {
            messages_ = std::make_unique<Kind>(weights, species, radial);
        }
    }

    // The first sweep: fills the workspace's features, for velocities u = h·p/m in Å.
    void share(const Graph& graph, const Field& velocities, Workspace& workspace) const {
        Field& features = workspace.features;
        features.resize(graph.atoms, MESSAGE + (Kind::MESSAGES ? MESSAGE_RECORDS : 0));
        if constexpr (Functions::USES_VELOCITIES) {
            workspace.threads().for_each_cheap(graph.atoms, [&](Size atom) {
                features(atom, VELOCITY) = velocities(atom) / velocity_scale;
            });
            features.share(workspace.domain, VELOCITY);
        }
        grow(workspace.strengths, graph.tile_count());
        workspace.for_each_tile(graph, [&](const Tile& tile, Size thread) {
            share_tile(tile, features, workspace.strengths[tile.number], workspace.scratch[thread]);
        });
        features.share(workspace.domain, FORCE, FEATURES + (Kind::MESSAGES ? MESSAGE_RECORDS : 0));
    }

    // Fills the mixed moments and the invariants of `scratch.moments`.
    SYM_FLATTEN void forward(const Tile& tile, const Field& features, Scratch& scratch) const {
        measure_pairs(tile, scratch);
        const Vec3 force = features.read(tile.atoms, FORCE),
                   velocity = features.read(tile.atoms, VELOCITY);
        const Vec3 jerk = features.read(tile.atoms, JERK);
        for (size_t k = 0; k < tile.slots.size(); ++k) {
            const Slot& slot = tile.slots[k];
            Pair& pair = scratch.pairs[k];
            pair.inputs.force = features.read(slot.index, FORCE) - force;
            if constexpr (Functions::USES_VELOCITIES) {
                pair.inputs.velocity = features.read(slot.index, VELOCITY) - velocity;
            }
            if constexpr (Kind::PATH) {
                const Vec3 centre = slot.vector + bend_ * pair.inputs.force;
                const Vec3 offset =
                    offset_ * pair.inputs.velocity +
                    (velocity_scale * JERK_WEIGHT) * (features.read(slot.index, JERK) - jerk);
                pair.points = {centre - offset, centre + offset};
            }
            if constexpr (Kind::MESSAGES) {
                scratch.received[k] = read_message(features, slot.index);
            }
        }
        sample<POINTS>(tile, scratch);
        moments.forward(tile, filler(scratch), scratch.moments);
    }

    // Follows `forward`, and adds what `scratch.moments.by_invariants` implies to the sums.
    SYM_FLATTEN void backward(const Tile& tile, Size thread, Workspace& workspace,
                              bool virial) const {
        Scratch& scratch = workspace.scratch[thread];
        PairSums<Derivatives, Derivatives::RECORDS> sums(tile, thread, workspace, virial);
        const auto take = [&](Size other, Size k, const Vec* by_functions, const Vec* by_basis) {
            const Pair& pair = scratch.pairs[k];
            PairInputs by = Functions::backward(pair.inputs, by_functions);
            if constexpr (Kind::MESSAGES) {
                Message by_message;
                by.direction += Kind::receive_backward(pair.inputs.direction, scratch.received[k],
                                                       by_functions, by_message);
                for (Vec& term : by_message) {
                    term = summable(term);
                }
                workspace.sums.add(thread, tile.slots[k].index, by_message, MESSAGE);
            }
            const auto [by_squared, by_points] =
                sample_backward<POINTS>(tile, other, k, by_basis, scratch);
            const Vec3 by_vector =
                geometry_backward(tile.slots[k], pair.inverse_length, by.direction, by_squared);
            if constexpr (Kind::PATH) {
                const Vec3 by_centre = by_points[1] + by_points[0],
                           by_offset = by_points[1] - by_points[0];
                sums.add(
                    k, {by_vector + by_centre, by.velocity + offset_ * by_offset,
                        by.force + bend_ * by_centre, (velocity_scale * JERK_WEIGHT) * by_offset});
            } else {
                sums.add(k, {by_vector, by.velocity, by.force, Vec3{}});
            }
        };
        moments.invariants_backward(scratch.moments);
        moments.backward(tile, filler(scratch), take, scratch.moments);
        sums.finish();
    }

    // The last sweep: adds what the derivatives by the tile's own features imply to the sums.
    SYM_FLATTEN void share_backward(const Tile& tile, Size thread, Workspace& workspace,
                                    bool virial) const {
        Scratch& scratch = workspace.scratch[thread];
        const Field& derivatives = workspace.derivatives;
        const Derivatives own = Derivatives::read(derivatives, tile.atoms);
        const Vec3 own_velocity = workspace.features.read(tile.atoms, VELOCITY);
        const Sloped* strengths = workspace.strengths[tile.number].data();
        PairSums<Derivatives, Kind::PATH ? 2 : 1> sums(tile, thread, workspace, virial);
        // A message's own moments bring derivatives by the direction and by r².
        const auto take = [&](Size k, Vec3 by_direction, Vec by_squared) {
            const Slot& slot = tile.slots[k];
            const Vec inverse_length = 1.0F / sqrt(dot(slot.vector, slot.vector));
            const Vec3 direction = inverse_length * slot.vector;
            const Sloped& force = strengths[k * FEATURES];
            Vec3 by_velocity{};
            by_direction += force.value * own.force;
            by_squared += force.slope * dot(own.force, direction);
            if constexpr (Kind::PATH) {
                const Sloped& jerk = strengths[(k * FEATURES) + 1];
                const Vec3 velocity = workspace.features.read(slot.index, VELOCITY) - own_velocity;
                const Vec closing = dot(direction, velocity), along = dot(own.jerk, direction);
                by_velocity = (jerk.value * along) * direction;
                by_direction += jerk.value * (closing * own.jerk + along * velocity);
                by_squared += jerk.slope * closing * along;
            }
            sums.add(k, {geometry_backward(slot, inverse_length, by_direction, by_squared),
                         by_velocity, Vec3{}, Vec3{}});
        };
        if constexpr (Kind::MESSAGES) {
            measure_pairs(tile, scratch);
            sample<1>(tile, scratch);
            messages_->send(tile, message_filler(scratch), scratch);
            const auto take_both = [&](Size other, Size k, const Vec* by_functions,
                                       const Vec* by_basis) {
                take(k,
                     Kind::own_functions_backward(scratch.pairs[k].inputs.direction, by_functions),
                     sample_backward<1>(tile, other, k, by_basis, scratch).squared);
            };
            messages_->send_backward(tile, read_message(derivatives, tile.atoms),
                                     message_filler(scratch), take_both, scratch);
        } else {
            for (Size k = 0; k < Size(tile.slots.size()); ++k) {
                take(k, Vec3{}, Vec{});
            }
        }
        sums.finish();
    }

    RadialBasis basis;
    Moments moments;
    float velocity_scale;

private:
    // As in builtin/implicit/path.py, which gives the reasons.
    static constexpr float BEND = 0.1F, BEND_GAIN = 0.1F, OFFSET = 0.27F, OFFSET_GAIN = 0.02F,
                           JERK_WEIGHT = 0.03F;
    static constexpr Size POINTS = Kind::PATH ? 2 : 1;
    // The features that are sums over pairs: F, and on a path J.
    static constexpr Size FEATURES = Kind::PATH ? 2 : 1;

    [[nodiscard]] std::vector<float> scaled(const Weights& weights, const std::string& name) const {
        const Size size = species_ * species_ * basis.size;
        std::vector<float> values = weights.array(name, size);
        const std::vector<float> scale = weights.array("pair_force_scale", size);
        for (Size n = 0; n < size; ++n) {
            values[n] *= scale[n];
        }
        return values;
    }

    SYM_INLINE static Message read_message(const Field& field, const Indices& atoms) {
        std::array<Vec4, MESSAGE_RECORDS> records;
        for (Size record = 0; record < MESSAGE_RECORDS; ++record) {
            records[record] = field.read4(atoms, MESSAGE + record);
        }
        return reinterpreted<Message>(records);
    }

    SYM_FLATTEN void share_tile(const Tile& tile, Field& features, std::vector<Sloped>& strengths,
                                Scratch& scratch) const {
        measure_pairs(tile, scratch);
        sample<1>(tile, scratch);
        strengths.reserve(tile.slots.size() * FEATURES);  // exactly, where `grow` would double
        grow(strengths, Size(tile.slots.size()) * FEATURES);
        const Vec3 own_velocity = features.read(tile.atoms, VELOCITY);
        Vec3 total_force{}, total_jerk{};
        tile.for_each_slot([&](Size other, Size k) {
            const Vec3& direction = scratch.pairs[k].inputs.direction;
            Sloped* own = &strengths[k * FEATURES];
            own[0] = strength(pair_force_, tile, other, k, scratch);
            total_force += own[0].value * direction;
            if constexpr (Kind::PATH) {
                own[1] = strength(jerk_, tile, other, k, scratch);
                const Vec3 velocity = features.read(tile.slots[k].index, VELOCITY) - own_velocity;
                total_jerk += (own[1].value * dot(direction, velocity)) * direction;
            }
        });
        features.write(tile.atoms, total_force, FORCE);
        features.write(tile.atoms, total_jerk, JERK);
        if constexpr (Kind::MESSAGES) {
            const Message message = messages_->send(tile, message_filler(scratch), scratch);
            const auto records = reinterpreted<std::array<Vec4, MESSAGE_RECORDS>>(message);
            for (Size record = 0; record < MESSAGE_RECORDS; ++record) {
                features.write4(tile.atoms, records[record], MESSAGE + record);
            }
        }
    }

    // The radial factor of a pair's term in the learned pair force or in its jerk.
    [[nodiscard]] SYM_INLINE Sloped strength(const std::vector<float>& weights, const Tile& tile,
                                             Size other, Size k, const Scratch& scratch) const {
        const Pair& pair = scratch.pairs[k];
        const Sloped sum =
            basis.weighted(basis.range(tile.species, other), pair.squared, pair.coordinates[0],
                           &scratch.gaussians[k * basis.size],
                           &weights[((tile.species * species_) + other) * basis.size]);
        return {sum.value * pair.envelope.value,
                sum.slope * pair.envelope.value + sum.value * pair.envelope.slope};
    }

    void measure_pairs(const Tile& tile, Scratch& scratch) const {
        const Size count = Size(tile.slots.size());
        grow(scratch.pairs, count);
        grow(scratch.gaussians, count * POINTS * basis.size);
        grow(scratch.received, Kind::MESSAGES ? count : 0);
        for (Size k = 0; k < count; ++k) {
            Pair& pair = scratch.pairs[k];
            const Vec3 vector = tile.slots[k].vector;
            const Vec squared = dot(vector, vector), inverse_length = 1.0F / sqrt(squared);
            pair.squared = squared;
            pair.inverse_length = inverse_length;
            pair.inputs.direction = inverse_length * vector;
            pair.envelope = basis.envelope(squared);
        }
    }

    SYM_INLINE static Vec3 geometry_backward(const Slot& slot, Vec inverse_length,
                                             const Vec3& by_direction, Vec by_squared) {
        const Vec3 direction = inverse_length * slot.vector;
        return inverse_length * (by_direction - dot(direction, by_direction) * direction) +
               (2.0F * by_squared) * slot.vector;
    }

    template <Size Points> SYM_INLINE static Vec squared_at(const Pair& pair, Size point) {
        return Points == 1 ? pair.squared : dot(pair.points[point], pair.points[point]);
    }

    // Takes the Gaussians at the midpoint, or at the two points of the path. The logarithms have a
    // loop of their own, since a long chain of dependent operations would leave the processor idle.
    template <Size Points> void sample(const Tile& tile, Scratch& scratch) const {
        tile.for_each_slot([&](Size other, Size k) {
            Pair& pair = scratch.pairs[k];
            for (Size point = 0; point < Points; ++point) {
                pair.coordinates[point] = RadialBasis::coordinate(basis.range(tile.species, other),
                                                                  squared_at<Points>(pair, point));
            }
        });
        for (Size n = 0; n < Size(tile.slots.size()) * Points; ++n) {
            basis.gaussians(scratch.pairs[n / Points].coordinates[n % Points],
                            &scratch.gaussians[n * basis.size]);
        }
    }

    // The radial functions that weigh the moments: the mean over the points, times the envelope.
    template <Size Points>
    SYM_INLINE void sampled(Size k, const Scratch& scratch, Vec* values) const {
        const Size size = basis.size;
        const Vec* gaussians = &scratch.gaussians[k * Points * size];
        const Vec weight = scratch.pairs[k].envelope.value * (1.0F / Points);
        for (Size b = 0; b < size; ++b) {
            values[b] = weight * (Points == 1 ? gaussians[b] : gaussians[b] + gaussians[size + b]);
        }
    }

    struct SampleDerivatives {
        Vec squared;
        std::array<Vec3, 2> points;
    };

    template <Size Points>
    SYM_INLINE SampleDerivatives sample_backward(const Tile& tile, Size other, Size k,
                                                 const Vec* by_basis,
                                                 const Scratch& scratch) const {
        const Pair& pair = scratch.pairs[k];
        SampleDerivatives by{};
#pragma GCC unroll 2
        for (Size point = 0; point < Points; ++point) {
            const Sloped sum =
                basis.weighted(basis.range(tile.species, other), squared_at<Points>(pair, point),
                               pair.coordinates[point],
                               &scratch.gaussians[((k * Points) + point) * basis.size], by_basis);
            by.squared += (1.0F / Points) * pair.envelope.slope * sum.value;
            if constexpr (Points == 1) {
                by.squared += pair.envelope.value * sum.slope;
            } else {
                by.points[point] = (pair.envelope.value * sum.slope) * pair.points[point];
            }
        }
        return by;
    }

    [[nodiscard]] auto filler(const Scratch& scratch) const {
        return [this, &scratch](Size k, Vec* functions, Vec* radial) {
            Functions::forward(scratch.pairs[k].inputs, functions);
            if constexpr (Kind::MESSAGES) {
                Kind::receive(scratch.pairs[k].inputs.direction, scratch.received[k], functions);
            }
            sampled<POINTS>(k, scratch, radial);
        };
    }

    [[nodiscard]] auto message_filler(const Scratch& scratch) const {
        return [this, &scratch](Size k, Vec* functions, Vec* radial) {
            Kind::own_functions(scratch.pairs[k].inputs.direction, functions);
            sampled<1>(k, scratch, radial);
        };
    }

    Size species_;
    std::vector<float> pair_force_, jerk_;
    float bend_ = 0, offset_ = 0;
    std::unique_ptr<Kind> messages_;
};

}  // namespace sym
