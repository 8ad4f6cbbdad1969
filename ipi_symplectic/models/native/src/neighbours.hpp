// Reusing neighbour searches from step to step, with a skin that is checked.
#pragma once

#include <list>
#include <vector>

#include "search.hpp"

namespace sym {

// Lengths are rounded to 2⁻⁴⁰ Å. Up to 8192 Å, sums of positions and lattice vectors are then
// exact, and a pair vector is the same to the bit whichever images a search has chosen.
SYM_INLINE Double4 on_grid(const Double4& length) {
    constexpr double SHIFT = 6144.0;
    return (length + SHIFT) - SHIFT;
}

// An atom further out than this in Å has no usable position, and counts as NaN.
constexpr double FURTHEST = 1e12;

class NeighbourCache {
public:
    explicit NeighbourCache(double cutoff) : reach_(cutoff + SKIN) {}

    // Fills a graph with exactly the pairs within `radius`, which is at most the cut-off.
    void fill(Graph& graph, const Configuration& now, float radius, Threads& threads) {
        const Search& search = search_for(now, radius, threads);
        points_.resize(search.images.size());
        owners_.resize(search.images.size());
        threads.for_each_cheap(Size(points_.size()), [&](Size k) {
            points_[k] = Search::place(search.images[k], now);
            owners_[k] = search.images[k].atom;
        });
        graph.atoms = now.atoms();
        graph.tiles.resize(search.tiles.size());
        rows_.resize(threads.count());
        threads.for_each(graph.tile_count(), [&](Size tile, Size thread) {
            prune(search.tiles[tile], now.species, radius, rows_[thread], graph.tiles[tile]);
        });
    }

private:
    // A search reaches this much further than the cut-off, in Å. That is twice the furthest that an
    // atom of a warm crystal strays, so a solid hardly ever needs a second one.
    static constexpr double SKIN = 1.6;
    // A driver may serve this many replicas in turn and still find the search of each.
    static constexpr size_t MOST_SEARCHES = 16;
    // All searches together hold at most this many atoms, unless one alone does.
    static constexpr Size MOST_ATOMS = 200'000;
    // A search that falls short by less than this in Å was this system's, and not another
    // replica's.
    static constexpr double JUST_RUN_OUT = 1.0;

    // The pairs that are kept, before they are turned into slots.
    struct alignas(64) Rows {
        std::vector<Float4> vectors;
        std::vector<int32_t> atoms, counts;
    };

    const Search& search_for(const Configuration& now, double radius, Threads& threads) {
        auto worn_out = searches_.end();
        for (auto search = searches_.begin(); search != searches_.end(); ++search) {
            const double complete = search->fits(now) ? search->complete_to(now) : -FAR;
            if (complete > radius + 1e-3) {
                searches_.splice(searches_.begin(), searches_, search);
                return searches_.front();
            }
            worn_out = complete > radius - JUST_RUN_OUT ? search : worn_out;
        }
        if (worn_out != searches_.end()) {
            searches_.erase(worn_out);
        }
        const size_t room = std::min(MOST_SEARCHES, size_t(MOST_ATOMS / now.atoms()));
        while (!searches_.empty() && searches_.size() >= room) {
            searches_.pop_back();
        }
        return searches_.emplace_front(now, reach_, threads);
    }

    void prune(const Candidates& from, Size species, float radius, Rows& rows, Tile& tile) const {
        // One more place than there are candidates, for the padding.
        const Size padding = Size(from.images.size());
        rows.vectors.resize(std::max(rows.vectors.size(), size_t(padding + 1)));
        rows.atoms.resize(rows.vectors.size());
        rows.counts.resize(LANES * species);
        rows.vectors[padding] = Float4{FAR, 0, 0, 0};
        tile.atoms = from.atoms;
        tile.species = from.species;
        tile.starts.assign(species + 1, 0);
        for (Size other = 0; other < species; ++other) {
            int32_t longest = 0;
            for (Size lane = 0; lane < LANES; ++lane) {
                const Size row = (lane * species) + other;
                rows.counts[row] = keep_close(from, row, points_[from.homes[lane]], radius, rows);
                longest = std::max(longest, rows.counts[row]);
            }
            tile.starts[other + 1] = tile.starts[other] + longest;
        }
        tile.slots.reserve(tile.starts[species]);  // exactly this many, where `resize` would double
        tile.slots.resize(tile.starts[species]);
        for (Size other = 0; other < species; ++other) {
            Indices places{}, ends{};
            for (Size lane = 0; lane < LANES; ++lane) {
                places[lane] = from.starts[(lane * species) + other];
                ends[lane] = places[lane] + rows.counts[(lane * species) + other];
            }
            for (Size k = tile.starts[other]; k < tile.starts[other + 1]; ++k, places += 1) {
                const Indices source = places < ends ? places : Indices{} + int32_t(padding);
                const Vec4 vector = gather([&](Size lane) { return rows.vectors[source[lane]]; });
                Indices index{};
                for (Size lane = 0; lane < LANES; ++lane) {
                    index[lane] = rows.atoms[source[lane]];
                }
                tile.slots[k] = {{vector[0], vector[1], vector[2]},
                                 places < ends ? index : from.atoms};
            }
        }
    }

    SYM_INLINE int32_t keep_close(const Candidates& from, Size row, const Double4& centre,
                                  float radius, Rows& rows) const {
        const Size begin = from.starts[row], end = from.starts[row + 1];
        const int32_t* images = from.images.data();
        const int32_t* owners = owners_.data();
        const Double4* points = points_.data();
        const Double4 origin = centre;
        Float4* vectors = rows.vectors.data();
        int32_t* atoms = rows.atoms.data();
        Size kept = begin;
        for (Size k = begin; k < end; ++k) {
            const int32_t image = images[k];
            const Float4 vector = narrowed(points[image] - origin);
            const Float4 squares = vector * vector;
            vectors[kept] = vector;
            atoms[kept] = owners[image];
            kept += Size(squares[0] + squares[1] + squares[2] < radius * radius);
        }
        return int32_t(kept - begin);
    }

    double reach_;
    std::list<Search> searches_;  // the one used last comes first
    std::vector<Double4> points_;
    std::vector<int32_t> owners_;
    std::vector<Rows> rows_;
};

}  // namespace sym
