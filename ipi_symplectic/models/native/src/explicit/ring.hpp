// The flights of a ring polymer, which take the place of the straight drifts between the kicks.
//
// Each atom's beads have a place x, from where its first bead starts, and a velocity u = h·p/m. A
// flight multiplies (x, u) by a matrix over the beads. Both are doubles: a rounded matrix would
// gain or lose the same share of the springs' large energy in every step.
#pragma once

#include "../bound_system.hpp"

namespace sym {

class RingFlights {
public:
    void start(const BoundSystem& bound) {
        ring_ = *bound.system.ring;
        atoms_ = bound.atoms / ring_.beads;
        now_.resize(bound.atoms);
        next_.resize(bound.atoms);
        homes_.resize(bound.atoms);
        bound.threads().for_each(atoms_, [&](Size atom, Size /*thread*/) {
            for (Size bead = 0; bead < ring_.beads; ++bead) {
                now_[(atom * ring_.beads) + bead] = initial(bound, atom, bead);
            }
            for (Size bead = 0; bead < ring_.beads; ++bead) {
                const Double4 move =
                    flown(SYM_RING_FLIGHTS - 1, atom, bead).x - initial(bound, atom, bead).x;
                homes_[index(atom, bead)] = move * freedom(bound.system, index(atom, bead));
            }
        });
    }

    // The move of a bead to the middle of its free flight.
    [[nodiscard]] Double4 home(Size own) const { return homes_[own]; }

    // Adds and clears the `kicks`, and takes a flight that lasts this share of the step. The
    // `displacements` are from the homes. The virial is that of a strain of the centroids alone.
    void drift(const BoundSystem& bound, Size flight, double share, Field& kicks,
               Field& displacements, Field* virials) {
        bound.threads().for_each(atoms_, [&](Size atom, Size /*thread*/) {
            Point* beads = &now_[atom * ring_.beads];
            for (Size bead = 0; bead < ring_.beads; ++bead) {
                beads[bead].u += widened(kicks(index(atom, bead)));
            }
            if (virials != nullptr) {
                add_virial(bound, atom, share, kicks, *virials);
            }
            for (Size bead = 0; bead < ring_.beads; ++bead) {
                const Size own = index(atom, bead);
                const Double4 free = freedom(bound.system, own),
                              from = initial(bound, atom, bead).x;
                const Point point = flown(flight, atom, bead);
                const Double4 move = free * (point.x - from);
                next_[(atom * ring_.beads) + bead] = {from + move, free * point.u};
                displacements(own) = narrowed(move - homes_[own]);
                kicks(own) = Float4{};
            }
        });
        std::swap(now_, next_);
    }

    // Δq and Δu of a bead so far.
    [[nodiscard]] std::pair<Double4, Double4> change(const BoundSystem& bound, Size own) const {
        const Size atom = own % atoms_, bead = own / atoms_;
        const Point first = initial(bound, atom, bead), last = now_[(atom * ring_.beads) + bead];
        return {last.x - first.x, last.u - first.u};
    }

private:
    struct Point {
        Double4 x, u;
    };

    [[nodiscard]] Size index(Size atom, Size bead) const { return (bead * atoms_) + atom; }

    [[nodiscard]] Point initial(const BoundSystem& bound, Size atom, Size bead) const {
        const Size own = index(atom, bead);
        return {row(bound.system.positions, own) - row(bound.system.positions, atom),
                bound.step_over_mass(own) * bound.momenta[own]};
    }

    [[nodiscard]] Point flown(Size flight, Size atom, Size bead) const {
        const Size count = ring_.beads, block = count * count;
        const double* factors = ring_.flights + (4 * block * flight) + (bead * count);
        const Point* beads = &now_[atom * count];
        Double4 xx{}, xu{}, ux{}, uu{};
        for (Size other = 0; other < count; ++other) {
            xx += factors[other] * beads[other].x;
            xu += factors[block + other] * beads[other].u;
            ux += factors[(2 * block) + other] * beads[other].x;
            uu += factors[(3 * block) + other] * beads[other].u;
        }
        return {xx + xu, ux + uu};
    }

    // The centroid's flight adds n·p⊗p/m, and the kicks lose (q − centroid)⊗F.
    void add_virial(const BoundSystem& bound, Size atom, double share, const Field& kicks,
                    Field& virials) const {
        const Point* beads = &now_[atom * ring_.beads];
        Point centroid{};
        for (Size bead = 0; bead < ring_.beads; ++bead) {
            centroid.x += beads[bead].x / double(ring_.beads);
            centroid.u += beads[bead].u / double(ring_.beads);
        }
        const double inertia = bound.system.masses[atom] / (bound.step * bound.step);
        for (Size bead = 0; bead < ring_.beads; ++bead) {
            const Size own = index(atom, bead);
            for (Size axis = 0; axis < 3; ++axis) {
                const double offset = beads[bead].x[axis] - centroid.x[axis];
                virials(own, axis) += narrowed(inertia * ((share * centroid.u[axis] * centroid.u) -
                                                          (offset * widened(kicks(own)))));
            }
        }
    }

    SymRing ring_{};
    Size atoms_ = 0;  // of one bead
    // The beads of one atom follow one another here, and nowhere else.
    std::vector<Point> now_, next_;
    std::vector<Double4> homes_;
};

}  // namespace sym
