// The memory and the threads with which the networks of one model are evaluated.
#pragma once

#include <unistd.h>

#include <memory>

#include "pair_functions.hpp"
#include "radial.hpp"
#include "sums.hpp"
#include "threads.hpp"

namespace sym {

// What the pass forward keeps of a slot for the pass back.
struct Pair {
    PairInputs inputs;
    Vec squared, inverse_length;
    Sloped envelope;
    // The points at which the radial functions are taken, and their coordinates in the basis. An
    // environment without a path has one, the pair vector.
    std::array<Vec3, 2> points;
    std::array<Vec, 2> coordinates;
};

// What an atom sends its neighbours in a network of two layers.
constexpr Size MESSAGE_RECORDS = 6;
using Message = std::array<Vec, 4 * MESSAGE_RECORDS>;

// One thread's room for one tile.
struct alignas(64) Scratch {
    std::vector<Pair> pairs;
    std::vector<Vec> gaussians, outputs;
    std::vector<Message> received;
    Moments::State moments, message_moments;
    Perceptron::State readout, summary;
};

class Workspace {
public:
    Workspace() = default;
    Workspace(const Workspace&) = delete;
    Workspace& operator=(const Workspace&) = delete;
    ~Workspace() { forget_inherited_threads(); }

    void use_threads(Size count) {
        forget_inherited_threads();
        if (!threads_ || threads_->count() != count) {
            threads_ = std::make_unique<Threads>(count);
            process_ = getpid();
        }
        scratch.resize(count);
    }

    [[nodiscard]] Threads& threads() const { return *threads_; }

    // Calls `work(tile, thread)` for each tile of a graph.
    template <class Work> void for_each_tile(const Graph& graph, const Work& work) const {
        threads_->for_each(graph.tile_count(),
                           [&](Size tile, Size thread) { work(graph.tiles[tile], thread); });
    }

    Domain domain;
    std::vector<Scratch> scratch;
    Field features;     // what an atom shows its neighbours; see environment.hpp
    Field derivatives;  // of the energy, by the position and by those features
    Field virials;      // each atom's Σ ∂E/∂r ⊗ r over its pairs, as three rows
    // By tile, the radial factors of its slots' terms in those features. Working them out again
    // for the pass back would take a twentieth of a step.
    std::vector<std::vector<Sloped>> strengths;
    Sums sums;

private:
    // After a fork the threads exist only in the parent, and joining them would never end.
    void forget_inherited_threads() {
        if (process_ != getpid()) {
            [[maybe_unused]] const Threads* lost = threads_.release();
        }
    }

    std::unique_ptr<Threads> threads_;
    pid_t process_ = 0;
};

}  // namespace sym
