// The solver's vectors, of which each iteration makes and drops a dozen.
#pragma once

#include <cstddef>
#include <new>
#include <utility>

#include "../threads.hpp"

namespace sym {

// The system's allocator hands a large block back to the kernel, so that every page of the next one
// faults. Here a thread keeps the blocks that it has dropped, until it asks for another size.
class SpareBlocks {
public:
    SpareBlocks() = default;
    SpareBlocks(const SpareBlocks&) = delete;
    SpareBlocks& operator=(const SpareBlocks&) = delete;
    ~SpareBlocks() { clear(); }

    void* take(std::size_t bytes) {
        if (bytes != bytes_) {
            clear();
            bytes_ = bytes;
        }
        return first_ == nullptr ? ::operator new(bytes) : std::exchange(first_, first_->next);
    }

    void give(void* block, std::size_t bytes) {
        if (bytes == bytes_) {
            first_ = new (block) Spare{first_};
        } else {
            ::operator delete(block);
        }
    }

private:
    struct Spare {
        Spare* next;
    };

    void clear() {
        while (first_ != nullptr) {
            ::operator delete(std::exchange(first_, first_->next));
        }
    }

    std::size_t bytes_ = 0;
    Spare* first_ = nullptr;
};

// (2, atoms, 3): changes of position, then of momentum. All threads share the work on it, since on
// one of them the solver would take a fifth of a step on eight.
class Phase {
public:
    Phase() = default;
    // Its numbers are not set.
    Phase(Size atoms, Threads& threads)
        : atoms_(atoms),
          threads_(&threads),
          values_(atoms > 0 ? static_cast<double*>(spares().take(bytes())) : nullptr) {}
    Phase(const Phase& other) {
        if (other.threads_ != nullptr) {
            *this = Phase(other.atoms_, *other.threads_);
            fill([&](Size n) { return other[n]; });
        }
    }
    Phase(Phase&& other) noexcept { swap(other); }
    Phase& operator=(Phase other) noexcept {
        swap(other);
        return *this;
    }
    ~Phase() {
        if (values_ != nullptr) {
            spares().give(values_, bytes());
        }
    }

    [[nodiscard]] Size atoms() const { return atoms_; }
    [[nodiscard]] Threads& threads() const { return *threads_; }
    [[nodiscard]] double* data() { return values_; }
    [[nodiscard]] const double* data() const { return values_; }
    double operator[](Size n) const { return values_[n]; }

    // Sets the number in each place n to `value(n)`.
    template <class Value> void fill(const Value& value) { store(values_, value); }

    void copy_to(double* target) const {
        store(target, [&](Size n) { return values_[n]; });
    }

private:
    // Each thread takes the atoms that it has in the networks' loops, which its cache still holds.
    template <class Value> void store(double* target, const Value& value) const {
        threads_->for_each_block(atoms_, [&](Size first, Size end) {
            for (const Size part : {Size(0), atoms_}) {
                for (Size n = 3 * (part + first); n < 3 * (part + end); ++n) {
                    target[n] = value(n);
                }
            }
        });
    }

    [[nodiscard]] std::size_t bytes() const { return 6 * atoms_ * sizeof(double); }

    void swap(Phase& other) noexcept {
        std::swap(atoms_, other.atoms_);
        std::swap(threads_, other.threads_);
        std::swap(values_, other.values_);
    }

    static SpareBlocks& spares() {
        thread_local SpareBlocks blocks;
        return blocks;
    }

    Size atoms_ = 0;
    Threads* threads_ = nullptr;
    double* values_ = nullptr;
};

}  // namespace sym
