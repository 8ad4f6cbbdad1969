// Memory for the solver's vectors, of which each iteration makes and drops a dozen.
//
// The system's allocator hands a large block back to the kernel, so that every page of the next one
// faults. Here a thread keeps the blocks that it has dropped, until it asks for another size.
#pragma once

#include <cstddef>
#include <new>
#include <utility>

namespace sym {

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

template <class T> struct Recycling {
    static_assert(sizeof(T) >= sizeof(void*));
    using value_type = T;

    Recycling() = default;
    template <class Other> explicit Recycling(const Recycling<Other>& /*other*/) {}

    T* allocate(std::size_t count) { return static_cast<T*>(spares().take(count * sizeof(T))); }
    void deallocate(T* block, std::size_t count) { spares().give(block, count * sizeof(T)); }
    bool operator==(const Recycling& /*other*/) const { return true; }
    bool operator!=(const Recycling& /*other*/) const { return false; }

private:
    static SpareBlocks& spares() {
        thread_local SpareBlocks blocks;
        return blocks;
    }
};

}  // namespace sym
