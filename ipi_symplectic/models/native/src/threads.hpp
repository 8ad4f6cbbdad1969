// Threads that share the items of a loop.
//
// OpenMP is not used: its runtime clashes with torch's copy, Apple's compiler lacks it, it breaks
// after a fork, and its barriers wait for every thread. Here the caller waits only for threads that
// have taken an item, so a busy machine slows a step down but never stalls it.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <functional>
#include <mutex>
#include <numeric>
#include <system_error>
#include <thread>
#include <utility>
#include <vector>

#include "vector.hpp"

namespace sym {

class Threads {
public:
    using Work = std::function<void(Size item, Size thread)>;

    explicit Threads(Size count) : shares_(count) {
        workers_.reserve(count);
        try {
            for (Size thread = 1; thread < count; ++thread) {
                workers_.emplace_back([this, thread] { serve(thread); });
            }
        } catch (const std::system_error&) {
            // The system allows no more. The threads that exist take the others' shares.
            return;
        }
    }

    Threads(const Threads&) = delete;
    Threads& operator=(const Threads&) = delete;

    ~Threads() {
        stopping_ = true;
        announce();
        for (std::thread& worker : workers_) {
            worker.join();
        }
    }

    [[nodiscard]] Size count() const { return Size(shares_.size()); }

    // Calls `work` for each item from 0 to `items`, and rethrows what it throws.
    void for_each(Size items, const Work& work) {
        if (workers_.empty() || items < 2) {
            for (Size item = 0; item < items; ++item) {
                work(item, 0);
            }
            return;
        }
        for (Size thread = 0; thread < count(); ++thread) {
            shares_[thread].next = items * thread / count();
            shares_[thread].end = items * (thread + 1) / count();
        }
        work_ = &work;
        open_ = true;
        announce();
        take_items(0);
        open_ = false;
        while (working_ > 0) {
            std::this_thread::yield();
        }
        if (error_) {
            std::rethrow_exception(std::exchange(error_, nullptr));
        }
    }

    // Calls `work(first, end)` for blocks of items that are too cheap to be handed out one by one.
    template <class Cheap> void for_each_block(Size items, const Cheap& work) {
        for_each(blocks_of(items), [&](Size block, Size /*thread*/) {
            work(block * BLOCK, std::min(items, (block + 1) * BLOCK));
        });
    }

    // Calls `work(item)` for each such item.
    template <class Cheap> void for_each_cheap(Size items, const Cheap& work) {
        for_each_block(items, [&](Size first, Size end) {
            for (Size item = first; item < end; ++item) {
                work(item);
            }
        });
    }

    // Joins `start` and each `value(item)` with `join(a, b)`. It does so block by block, and then
    // joins the blocks in order, so the rounding is the same for any number of threads.
    template <class Total, class Value, class Join>
    Total fold(Size items, const Total& start, const Value& value, const Join& join) {
        std::vector<Total> parts(blocks_of(items));
        for_each(Size(parts.size()), [&](Size block, Size /*thread*/) {
            const Size end = std::min(items, (block + 1) * BLOCK);
            Total part = start;
            for (Size item = block * BLOCK; item < end; ++item) {
                part = join(part, value(item));
            }
            parts[block] = part;
        });
        return std::accumulate(parts.begin(), parts.end(), start, join);
    }

    // The sum of `term(item)`, which is a number or a vector.
    template <class Term> auto sum(Size items, const Term& term) {
        return fold(items, decltype(term(0)){}, term, std::plus<>());
    }

    // The largest `value(item)` that is no NaN, or zero if that is larger.
    template <class Value> auto largest(Size items, const Value& value) {
        return fold(items, decltype(value(0)){}, value,
                    [](auto a, auto b) { return std::max(a, b); });
    }

private:
    // Cheap items are handed out this many at a time, which take about a microsecond.
    static constexpr Size BLOCK = 512;

    static Size blocks_of(Size items) { return (items + BLOCK - 1) / BLOCK; }

    // A thread starts with the same run of items in every loop, which its cache still holds.
    struct alignas(64) Share {
        std::atomic<Size> next{0};
        Size end = 0;
    };

    // Longer than the serial work between two loops of a step, and shorter than i-PI's turn.
    static constexpr std::chrono::microseconds WAKEFUL{500};

    void announce() {
        const std::scoped_lock lock(mutex_);
        ++loop_;
        wake_.notify_all();
    }

    void take_items(Size thread) {
        try {
            for (Size turn = 0; turn < count(); ++turn) {
                Share& share = shares_[(thread + turn) % count()];
                for (Size item = share.next++; item < share.end; item = share.next++) {
                    (*work_)(item, thread);
                }
            }
        } catch (...) {
            const std::scoped_lock lock(mutex_);
            error_ = std::current_exception();
        }
    }

    void serve(Size thread) {
        const FlushSubnormals flush;
        for (Size seen = 0; !stopping_;) {
            const auto bedtime = std::chrono::steady_clock::now() + WAKEFUL;
            while (loop_ == seen && std::chrono::steady_clock::now() < bedtime) {
                std::this_thread::yield();
            }
            if (loop_ == seen) {
                std::unique_lock lock(mutex_);
                wake_.wait(lock, [&] { return loop_ != seen; });
            }
            seen = loop_;
            ++working_;
            if (open_) {
                take_items(thread);
            }
            --working_;
        }
    }

    std::vector<Share> shares_;
    std::vector<std::thread> workers_;
    const Work* work_ = nullptr;
    std::atomic<Size> loop_{0}, working_{0};
    std::atomic<bool> open_{false}, stopping_{false};
    std::mutex mutex_;
    std::condition_variable wake_;
    std::exception_ptr error_;
};

}  // namespace sym
