// From the charges on a mesh to their potential, shared among the ranks.
//
// Each rank has a brick of the mesh around its atoms. The bricks are added into planes of constant
// x, which their owners transform. The ranks then trade those for planes of constant y.
#pragma once

#include <numeric>

#include "coulomb_mesh.hpp"

namespace symplectic {

// A part of the mesh, which may wrap around its edges.
struct Brick {
    std::array<int, 3> first{}, shape{};
};

class Convolution {
public:
    explicit Convolution(MPI_Comm world) : world_(world) {
        MPI_Comm_rank(world, &me_);
        MPI_Comm_size(world, &ranks_);
    }

    // All ranks must call it. It replaces the values of the own brick. Unless `virial` is null, it
    // adds this rank's share of the periodic directions' block to that, (3, 3) in eV.
    void apply(const CoulombMesh& mesh, const Brick& own, std::vector<double>& values,
               double* virial) {
        if (mesh.box != mesh_.box || mesh.periodic != mesh_.periodic) {
            mesh_ = mesh;
            influence_.clear();
            slopes_.clear();
        }
        bricks_.resize(ranks_);
        Brick sent = own;
        MPI_Allgather(&sent, 6, MPI_INT, bricks_.data(), 6, MPI_INT, world_);
        const auto [nx, ny, nz] = mesh.shape;
        const size_t half = (nz / 2) + 1;
        planes_.resize(share(0, me_).second);
        for (std::vector<Complex>& plane : planes_) {
            plane.assign(size_t(nz) * ny, 0);
        }
        trade_bricks(values, true);
        Fourier along_z(nz, -1), along_y(ny, -1), back_y(ny, 1), back_z(nz, 1);
        for (std::vector<Complex>& plane : planes_) {
            along_z(plane);
            transpose(plane, half, ny);
            along_y(plane);
        }
        columns_.resize(size_t(nx) * share(1, me_).second * half);
        trade_planes(true);
        Fourier(nx, -1)(columns_);
        multiply(virial);
        Fourier(nx, 1)(columns_);
        trade_planes(false);
        for (std::vector<Complex>& plane : planes_) {
            back_y(plane);
            transpose(plane, ny, half);
            plane.resize(size_t(nz) * ny, 0);
            back_z(plane);
        }
        trade_bricks(values, false);
    }

private:
    // The relative change of a wave number by which the energy's slope is taken.
    static constexpr double NUDGE = 1e-7;

    // The first of a rank's planes across an axis, and their number.
    [[nodiscard]] std::pair<int, int> share(int axis, int rank) const {
        const auto edge = [&](int64_t k) { return int(k * mesh_.shape[axis] / ranks_); };
        return {edge(rank), edge(rank + 1) - edge(rank)};
    }

    // Keeps the first rows of an array, as columns.
    void transpose(std::vector<Complex>& values, size_t rows, size_t columns) {
        turned_.resize(rows * columns);
        for (size_t row = 0; row < rows; ++row) {
            for (size_t column = 0; column < columns; ++column) {
                turned_[(column * rows) + row] = values[(row * columns) + column];
            }
        }
        values.swap(turned_);
    }

    // Only the waves with kz ≥ 0 are kept, so the others' share is theirs.
    void multiply(double* virial) {
        const bool is_new = influence_.empty(), lacks_slopes = virial != nullptr && slopes_.empty();
        const auto [first, count] = share(1, me_);
        const int half = (mesh_.shape[2] / 2) + 1;
        double energy = 0;
        for (size_t n = 0; n < columns_.size(); ++n) {
            const auto index = [&, first = first, count = count] {
                return std::array{int(n / half / count), first + int(n / half % count),
                                  int(n % half)};
            };
            if (is_new) {
                influence_.push_back((n % half == 0 ? 1 : 2) * mesh_.influence(index()));
            }
            if (virial != nullptr) {
                const Triple k = mesh_.wave(index(), true);
                if (lacks_slopes) {
                    const double further =
                        (n % half == 0 ? 1 : 2) * mesh_.influence(index(), 1 + NUDGE);
                    slopes_.push_back(
                        dot(k, k) > 0 ? (further - influence_[n]) / (NUDGE * dot(k, k)) : 0);
                }
                const double power = std::norm(columns_[n]);
                energy += 0.5 * power * influence_[n];
                for (int m = 0; m < 9; ++m) {
                    virial[m] += power * slopes_[n] * k[m / 3] * k[m % 3];
                }
            }
            columns_[n] *= influence_[n];
        }
        for (int axis = 0; axis < 3 && virial != nullptr; ++axis) {
            for (int m = 0; m < 9 && mesh_.periodic[axis]; ++m) {
                virial[m] += energy * mesh_.inverse[axis][m / 3] * mesh_.box[axis][m % 3];
            }
        }
    }

    // `sent(rank)` puts what goes to a rank, and `received(rank, doubles)` takes what comes from
    // it. `expected(rank)` is the number of those doubles.
    template <class Sent, class Expected, class Received>
    void trade(const Sent& sent, const Expected& expected, const Received& received) {
        std::vector<int> out(ranks_), in(ranks_), out_at(ranks_), in_at(ranks_);
        outgoing_.clear();
        for (int rank = 0; rank < ranks_; ++rank) {
            out_at[rank] = int(outgoing_.size());
            sent(rank);
            out[rank] = int(outgoing_.size()) - out_at[rank];
            in[rank] = int(expected(rank));
        }
        std::exclusive_scan(in.begin(), in.end(), in_at.begin(), 0);
        incoming_.resize(size_t(in_at.back()) + in.back() + 1);
        outgoing_.push_back(0);  // so that it exists
        MPI_Alltoallv(outgoing_.data(), out.data(), out_at.data(), MPI_DOUBLE, incoming_.data(),
                      in.data(), in_at.data(), MPI_DOUBLE, world_);
        for (int rank = 0; rank < ranks_; ++rank) {
            received(rank, incoming_.data() + in_at[rank]);
        }
    }

    // Calls `work(i, plane)` for each layer of a brick that lies in one of a rank's planes.
    template <class Work> void for_each_layer(const Brick& brick, int rank, const Work& work) {
        const auto [first, count] = share(0, rank);
        for (int i = 0; i < brick.shape[0]; ++i) {
            const int plane = ((brick.first[0] + i) % mesh_.shape[0]) - first;
            if (plane >= 0 && plane < count) {
                work(size_t(i), plane);
            }
        }
    }

    // Calls `work(value)` for each point of the own planes that is in a rank's brick.
    template <class Work> void for_each_point(int rank, const Work& work) {
        const Brick& brick = bricks_[rank];
        for_each_layer(brick, me_, [&](size_t /*i*/, int plane) {
            const int ny = mesh_.shape[1], nz = mesh_.shape[2];
            for (int j = 0; j < brick.shape[1]; ++j) {
                Complex* row = planes_[plane].data() + ((brick.first[1] + j) % ny);
                for (int k = brick.first[2]; k < brick.first[2] + brick.shape[2]; ++k) {
                    work(row[size_t(k < nz ? k : k - nz) * ny]);
                }
            }
        });
    }

    void trade_bricks(std::vector<double>& values, bool to_planes) {
        const Brick& own = bricks_[me_];
        const size_t layer = size_t(own.shape[1]) * own.shape[2];
        const auto size = [&](int rank) {
            const Brick& brick = to_planes ? bricks_[rank] : own;
            size_t layers = 0;
            for_each_layer(brick, to_planes ? me_ : rank, [&](size_t, int) { ++layers; });
            return layers * brick.shape[1] * brick.shape[2];
        };
        if (to_planes) {
            const auto send = [&](int rank) {
                for_each_layer(own, rank, [&](size_t i, int) { put(&values[i * layer], layer); });
            };
            trade(send, size, [&](int rank, const double* next) {
                for_each_point(rank, [&](Complex& value) { value += *next++; });
            });
        } else {
            const auto send = [&](int rank) {
                for_each_point(rank, [&](Complex& value) { outgoing_.push_back(value.real()); });
            };
            trade(send, size, [&](int rank, const double* next) {
                for_each_layer(own, rank, [&](size_t i, int) {
                    next = take(next, &values[i * layer], layer);
                });
            });
        }
    }

    // Between `planes_`, each (y, kz), and `columns_`, which is (x, own y, kz).
    void trade_planes(bool to_columns) {
        const size_t row = 2 * size_t((mesh_.shape[2] / 2) + 1);
        // Calls `work(doubles, count)` for the pieces that this rank trades with another.
        const auto pieces = [&](int rank, bool of_planes, const auto& work) {
            if (of_planes) {
                const auto [first, count] = share(1, rank);
                for (std::vector<Complex>& plane : planes_) {
                    work(reinterpret_cast<double*>(plane.data()) + (first * row), count * row);
                }
            } else {
                const auto [first, count] = share(0, rank);
                const size_t layer = share(1, me_).second * row;
                work(reinterpret_cast<double*>(columns_.data()) + (first * layer), count * layer);
            }
        };
        trade([&](int rank) { pieces(rank, to_columns, [&](double* x, size_t n) { put(x, n); }); },
              [&](int rank) {
                  size_t total = 0;
                  pieces(rank, !to_columns, [&](double*, size_t n) { total += n; });
                  return total;
              },
              [&](int rank, const double* next) {
                  pieces(rank, !to_columns, [&](double* x, size_t n) { next = take(next, x, n); });
              });
    }

    void put(const double* from, size_t count) {
        outgoing_.insert(outgoing_.end(), from, from + count);
    }

    static const double* take(const double* from, double* to, size_t count) {
        std::copy_n(from, count, to);
        return from + count;
    }

    MPI_Comm world_;
    int me_ = 0, ranks_ = 1;
    CoulombMesh mesh_;
    std::vector<Brick> bricks_;
    std::vector<std::vector<Complex>> planes_;  // each (z, y) in space, and (y, kz) in waves
    std::vector<Complex> columns_, turned_;
    std::vector<double> influence_, slopes_, outgoing_, incoming_;
};

}  // namespace symplectic
