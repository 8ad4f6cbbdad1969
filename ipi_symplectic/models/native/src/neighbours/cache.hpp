// Reusing neighbour searches from step to step, with a skin that is checked.
#pragma once

#include <list>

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

    // Fills a graph with exactly the pairs within `radius`.
    void fill(Graph& graph, const Configuration& now, float radius, Threads& threads) {
        graph.atoms = now.own_atoms();
        if (graph.atoms == 0) {
            graph.tiles.clear();
            return;
        }
        const Search& search = search_for(now, radius, threads);
        points_.resize(search.images.size());
        owners_.resize(search.images.size());
        threads.for_each_cheap(Size(points_.size()), [&](Size k) {
            points_[k] = Search::place(search.images[k], now);
            owners_[k] = search.images[k].atom;
        });
        graph.tiles.resize(search.tiles.size());
        rows_.resize(threads.count());
        threads.for_each(graph.tile_count(), [&](Size tile, Size thread) {
            graph.tiles[tile].number = tile;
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
    // A search that falls short by less than this in Å was this system's, not another replica's.
    static constexpr double JUST_RUN_OUT = 1.0;

    // The pairs of one tile, before they are turned into slots.
    struct alignas(64) Rows {
        std::vector<Float4> pairs;  // each candidate's vector, labelled with its atom
        std::vector<int32_t> kept;  // the candidates within the radius, in the places of `starts`
        std::vector<int32_t> counts;
    };

    const Search& search_for(const Configuration& now, double radius, Threads& threads) {
        auto worn_out = searches_.end();
        for (auto search = searches_.begin(); search != searches_.end(); ++search) {
            const double complete = search->fits(now) ? search->complete_to(now, threads) : -FAR;
            if (complete > radius + 1e-3) {
                searches_.splice(searches_.begin(), searches_, search);
                return searches_.front();
            }
            worn_out = complete > radius - JUST_RUN_OUT ? search : worn_out;
        }
        if (worn_out != searches_.end()) {
            searches_.erase(worn_out);
        }
        // A part's atoms never come back in an earlier order.
        const size_t room =
            now.ghosts > 0 ? 1 : std::min(MOST_SEARCHES, size_t(MOST_ATOMS / now.atoms()));
        while (!searches_.empty() && searches_.size() >= room) {
            searches_.pop_back();
        }
        return searches_.emplace_front(now, std::max(reach_, radius + (SKIN / 4)), threads);
    }

    void prune(const Candidates& from, Size species, float radius, Rows& rows, Tile& tile) const {
        // Each lane's padding follows the candidates.
        const Size padding = Size(from.images.size());
        grow(rows.pairs, padding + LANES);
        rows.kept.resize(rows.pairs.size());
        rows.counts.resize(LANES * species);
        measure(from, species, rows.pairs.data());
        tile.atoms = from.atoms;
        tile.species = from.species;
        // In this order, since each row may spoil the start of the next.
        for (Size row = 0; row < LANES * species; ++row) {
            rows.counts[row] =
                int32_t(keep_shorter(rows.pairs.data(), from.starts[row], from.starts[row + 1],
                                     radius, &rows.kept[from.starts[row]]));
        }
        tile.starts.assign(species + 1, 0);
        for (Size other = 0; other < species; ++other) {
            int32_t longest = 0;
            for (Size lane = 0; lane < LANES; ++lane) {
                longest = std::max(longest, rows.counts[(lane * species) + other]);
            }
            tile.starts[other + 1] = tile.starts[other] + longest;
        }
        Indices pads{};
        for (Size lane = 0; lane < LANES; ++lane) {
            pads[lane] = rows.kept[padding + lane] = int32_t(padding + lane);
            rows.pairs[padding + lane] = labelled(Float4{FAR, 0, 0, 0}, from.atoms[lane]);
        }
        tile.slots.reserve(tile.starts[species]);  // exactly this many, where `resize` would double
        tile.slots.resize(tile.starts[species]);
        const Float4* pairs = rows.pairs.data();
        const int32_t* kept = rows.kept.data();
        for (Size other = 0; other < species; ++other) {
            Indices places{}, ends{};
            for (Size lane = 0; lane < LANES; ++lane) {
                places[lane] = from.starts[(lane * species) + other];
                ends[lane] = places[lane] + rows.counts[(lane * species) + other];
            }
            for (Size k = tile.starts[other]; k < tile.starts[other + 1]; ++k, places += 1) {
                const Indices source = places < ends ? places : pads;
                const Vec4 pair = gather([&](Size lane) { return pairs[kept[source[lane]]]; });
                tile.slots[k] = {{pair[0], pair[1], pair[2]}, reinterpreted<Indices>(pair[3])};
            }
        }
    }

    void measure(const Candidates& from, Size species, Float4* pairs) const {
        const int32_t* images = from.images.data();
        const int32_t* owners = owners_.data();
        const Double4* points = points_.data();
        for (Size lane = 0; lane < LANES; ++lane) {
            const Double4 centre = points[from.homes[lane]];
            const Size end = from.starts[(lane + 1) * species];
#pragma GCC unroll 2
            for (Size k = from.starts[lane * species]; k < end; ++k) {
                pairs[k] = labelled(narrowed(points[images[k]] - centre), owners[images[k]]);
            }
        }
    }

    double reach_;
    std::list<Search> searches_;  // the one used last comes first
    std::vector<Double4> points_;
    std::vector<int32_t> owners_;
    std::vector<Rows> rows_;
};

}  // namespace sym
