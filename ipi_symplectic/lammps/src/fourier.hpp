// Stockham's FFT. That of LAMMPS is in an optional package, and pip's LAMMPS lacks its header.
#pragma once

#include <algorithm>
#include <cmath>
#include <complex>
#include <vector>

namespace symplectic {

using Complex = std::complex<double>;

// The first size from this one on whose factors are 2, 3 and 5.
inline int fast_size(int least) {
    for (int size = std::max(least, 1);; ++size) {
        int rest = size;
        for (const int factor : {2, 3, 5}) {
            while (rest % factor == 0) {
                rest /= factor;
            }
        }
        if (rest == 1) {
            return size;
        }
    }
}

class Fourier {
public:
    // The sums have exp(sign·2πi·jk/size), and no factor.
    Fourier(size_t size, int sign) : roots_(size) {
        for (size_t k = 0; k < size; ++k) {
            roots_[k] = std::polar(1.0, sign * 2 * M_PI * double(k) / double(size));
        }
    }

    // Transforms an array of (size, columns) along its first axis.
    void operator()(std::vector<Complex>& values) {
        const size_t size = roots_.size();
        size_t stride = values.size() / size;
        for (size_t length = size; length > 1;) {
            size_t radix = length % 4 == 0 ? 4 : 2;
            while (length % radix != 0) {
                ++radix;
            }
            const size_t parts = length / radix;
            scratch_.assign(values.size(), 0);
            for (size_t out = 0; out < length; ++out) {
                for (size_t in = out / radix; in < length; in += parts) {
                    add(roots_[in * (out % radix) % length * (size / length)],
                        values.data() + (stride * in), scratch_.data() + (stride * out), stride);
                }
            }
            values.swap(scratch_);
            length = parts;
            stride *= radix;
        }
    }

private:
    // The product is written out, since that of std::complex looks for infinities.
    static void add(Complex root, const Complex* from, Complex* to, size_t count) {
        for (size_t k = 0; k < count; ++k) {
            const double real = from[k].real(), imag = from[k].imag();
            to[k] += Complex((root.real() * real) - (root.imag() * imag),
                             (root.real() * imag) + (root.imag() * real));
        }
    }

    std::vector<Complex> roots_, scratch_;
};

}  // namespace symplectic
