// The vector type of every equation. Each lane holds another atom, so no lane ever meets another,
// and an atom's result does not depend on its companions. All intrinsics are in this file.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>
#include <vector>

#ifdef __SSE2__
#include <immintrin.h>
#endif

// Tests set the width, to run the portable form at widths that their processor lacks.
#ifndef SYM_LANES
#ifdef __AVX512F__
#define SYM_LANES 16
#elif defined(__AVX2__)
#define SYM_LANES 8
#else
#define SYM_LANES 4
#endif
#endif

#define SYM_INLINE __attribute__((always_inline)) inline
// For a loop over slots. GCC would call its body as a function, and keep the sums in memory.
#define SYM_FLATTEN __attribute__((flatten))

namespace sym {

// Signed and as wide as an address, so that no product of counts overflows.
using Size = std::ptrdiff_t;

constexpr Size LANES = SYM_LANES;

using Vec = float __attribute__((vector_size(4 * LANES)));
using Indices = int32_t __attribute__((vector_size(4 * LANES)));
using Bits = uint32_t __attribute__((vector_size(4 * LANES)));
// Four numbers of one atom: usually x, y, z and a zero.
using Float4 = float __attribute__((vector_size(16)));
using Int4 = int32_t __attribute__((vector_size(16)));
using Double4 = double __attribute__((vector_size(32)));

template <class To, class From> SYM_INLINE To reinterpreted(const From& from) {
    static_assert(sizeof(To) == sizeof(From));
    To to;
    std::memcpy(&to, &from, sizeof(To));
    return to;
}

// Makes room for at least `size` values. Memory that is kept from call to call never shrinks.
template <class T> SYM_INLINE void grow(std::vector<T>& values, Size size) {
    values.resize(std::max(Size(values.size()), size));
}

// `first[row * stride]`. Counted in bytes, it takes three instructions for each lane, and not five.
template <class T> SYM_INLINE T& strided(T* first, Size row, Size stride) {
    using Byte = std::conditional_t<std::is_const_v<T>, const char, char>;
    Size bytes = stride * Size(sizeof(T));
    asm("" : "+r"(bytes), "+r"(first));  // or else the compiler takes the product apart again
    return *reinterpret_cast<T*>(reinterpret_cast<Byte*>(first) + (row * bytes));
}

SYM_INLINE Vec splat(float value) { return value - Vec{}; }

// These three pass on a NaN in `x`.
SYM_INLINE Vec at_least(Vec x, float low) { return splat(low) > x ? splat(low) : x; }
SYM_INLINE Vec at_most(Vec x, float high) { return splat(high) < x ? splat(high) : x; }
SYM_INLINE Vec clamp(Vec x, float low, float high) { return at_most(at_least(x, low), high); }

SYM_INLINE Vec sqrt(Vec x) {
#if SYM_LANES == 16 && defined(__AVX512F__)
    return _mm512_maskz_sqrt_ps(0xffff, x);
#elif SYM_LANES == 8 && defined(__AVX2__)
    return _mm256_sqrt_ps(x);
#else
    for (Size lane = 0; lane < LANES; ++lane) {
        x[lane] = std::sqrt(x[lane]);
    }
    return x;
#endif
}

// ln 2 in two parts, of which the first is exact in any product with an exponent.
constexpr float LN2_HEAD = 0.693359375F, LN2_TAIL = -2.12194440e-4F;
// Adding this rounds to a whole number, which the lowest bits of the sum then hold.
constexpr float ROUNDER = 12582912.0F;

// For |x| ≤ 87: a power of two, times Taylor's series for what is left.
SYM_INLINE Vec exp(Vec x) {
    const Vec shifted = x * 1.44269504F + ROUNDER;
    const Vec power = shifted - ROUNDER;
    const Vec r = x - power * LN2_HEAD - power * LN2_TAIL;
    const Vec r2 = r * r;
    const Vec tail = (1.0F / 24 + r * (1.0F / 120)) + r2 * (1.0F / 720);
    const Vec series = (1.0F + r) + r2 * ((0.5F + r * (1.0F / 6)) + r2 * tail);
    return series * reinterpreted<Vec>((reinterpreted<Bits>(shifted) + 127U) << 23U);
}

// For x > 0: with x = m·2ⁿ and √½ ≤ m < √2, ln m = 2·artanh((m − 1)/(m + 1)).
SYM_INLINE Vec log(Vec x) {
    constexpr uint32_t ROOT_OF_HALF = 0x3f3504f3U;
    const Bits shifted = reinterpreted<Bits>(x) + (0x3f800000U - ROOT_OF_HALF);
    const Vec power = reinterpreted<Vec>((shifted >> 23U) | 0x4b400000U) - (ROUNDER + 127);
    const Vec m = reinterpreted<Vec>((shifted & 0x007fffffU) + ROOT_OF_HALF);
    const Vec s = (m - 1.0F) / (m + 1.0F);
    const Vec s2 = s * s;
    const Vec series = (2.0F + s2 * (2.0F / 3)) + s2 * s2 * (2.0F / 5 + s2 * (2.0F / 7));
    return s * series + power * (LN2_HEAD + LN2_TAIL);
}

// Picks A, B, C and D in each group of four lanes; 0 to 3 are those of `a`, and 4 to 7 of `b`.
template <int A, int B, int C, int D, std::size_t... Lane>
SYM_INLINE Vec shuffled(Vec a, Vec b, std::index_sequence<Lane...> /*lanes*/) {
    constexpr std::array<int, 4> PICKS{A, B, C, D};
#define SYM_SOURCE int((Lane / 4 * 4) + (PICKS[Lane % 4] % 4) + (PICKS[Lane % 4] / 4 * LANES))
#ifdef __clang__
    return __builtin_shufflevector(a, b, SYM_SOURCE...);
#else
    return __builtin_shuffle(a, b, Indices{SYM_SOURCE...});
#endif
#undef SYM_SOURCE
}

using Vec4 = std::array<Vec, 4>;

// Transposes the 4 × 4 block in each group of four lanes.
SYM_INLINE Vec4 transposed(const Vec4& rows) {
    constexpr auto ALL = std::make_index_sequence<LANES>();
    const Vec low01 = shuffled<0, 4, 1, 5>(rows[0], rows[1], ALL);
    const Vec low23 = shuffled<0, 4, 1, 5>(rows[2], rows[3], ALL);
    const Vec high01 = shuffled<2, 6, 3, 7>(rows[0], rows[1], ALL);
    const Vec high23 = shuffled<2, 6, 3, 7>(rows[2], rows[3], ALL);
    return {shuffled<0, 1, 4, 5>(low01, low23, ALL), shuffled<2, 3, 6, 7>(low01, low23, ALL),
            shuffled<0, 1, 4, 5>(high01, high23, ALL), shuffled<2, 3, 6, 7>(high01, high23, ALL)};
}

// Joins `record(first)`, `record(first + 4)` and so on into one vector.
template <class Record> SYM_INLINE Vec joined(const Record& record, Size first) {
#if SYM_LANES == 16 && defined(__AVX512F__)
    __m512 all = _mm512_insertf32x4(_mm512_setzero_ps(), record(first), 0);
    all = _mm512_insertf32x4(all, record(first + 4), 1);
    all = _mm512_insertf32x4(all, record(first + 8), 2);
    return _mm512_insertf32x4(all, record(first + 12), 3);
#elif SYM_LANES == 8 && defined(__AVX2__)
    return _mm256_insertf128_ps(_mm256_castps128_ps256(record(first)), record(first + 4), 1);
#else
    std::array<Float4, LANES / 4> parts;
    for (Size part = 0; part < LANES / 4; ++part) {
        parts[part] = record(first + (4 * part));
    }
    return reinterpreted<Vec>(parts);
#endif
}

// Turns `record(lane)`, a Float4 for each lane, into four vectors.
template <class Record> SYM_INLINE Vec4 gather(const Record& record) {
    return transposed({joined(record, 0), joined(record, 1), joined(record, 2), joined(record, 3)});
}

// The reverse: calls `take(lane, Float4)` for each lane.
template <class Take> SYM_INLINE void scatter(const Vec4& values, const Take& take) {
    const auto records = reinterpreted<std::array<Float4, LANES>>(transposed(values));
#pragma GCC unroll 16
    for (Size lane = 0; lane < LANES; ++lane) {
        take(lane, records[(lane % 4 * (LANES / 4)) + (lane / 4)]);
    }
}

SYM_INLINE Double4 widened(Float4 x) {
#ifdef __AVX2__
    return _mm256_cvtps_pd(x);
#else
    return Double4{x[0], x[1], x[2], x[3]};
#endif
}

SYM_INLINE Float4 narrowed(const Double4& x) {
#ifdef __AVX2__
    return _mm256_cvtpd_ps(x);
#else
    return Float4{float(x[0]), float(x[1]), float(x[2]), float(x[3])};
#endif
}

// Keeps a value in a register. The compiler would rather read it again for each of its uses.
SYM_INLINE Vec in_register(Vec x) {
#if (SYM_LANES == 16 && defined(__AVX512F__)) || (SYM_LANES == 8 && defined(__AVX2__))
    asm("" : "+v"(x));
#endif
    return x;
}

// A bit for each lane in which x < limit.
SYM_INLINE uint64_t lanes_below(Vec x, float limit) {
#if SYM_LANES == 16 && defined(__AVX512F__)
    return _mm512_cmp_ps_mask(x, splat(limit), _CMP_LT_OQ);
#elif SYM_LANES == 8 && defined(__AVX2__)
    return uint32_t(_mm256_movemask_ps(_mm256_cmp_ps(x, splat(limit), _CMP_LT_OQ)));
#else
    uint64_t below = 0;
    for (Size lane = 0; lane < LANES; ++lane) {
        below |= x[lane] < limit ? uint64_t(1) << lane : 0;
    }
    return below;
#endif
}

// While one exists, its thread takes subnormal numbers for zero. The tails of Gaussians are full of
// them, and x86 processors take a hundred times longer over each.
class FlushSubnormals {
public:
#ifdef __SSE2__
    FlushSubnormals() : before_(_mm_getcsr()) { _mm_setcsr(before_ | 0x8040U); }
    ~FlushSubnormals() { _mm_setcsr(before_); }
#else
    FlushSubnormals() {}
#endif
    FlushSubnormals(const FlushSubnormals&) = delete;
    FlushSubnormals& operator=(const FlushSubnormals&) = delete;

private:
    [[maybe_unused]] unsigned before_ = 0;
};

// A Cartesian vector for each lane.
struct Vec3 {
    Vec x, y, z;

    Vec3() = default;
    SYM_INLINE Vec3(Vec first, Vec second, Vec third) : x(first), y(second), z(third) {}
    // GCC's own copy goes in pieces of 16 bytes, which stalls the next read of a whole vector.
    // NOLINTBEGIN(modernize-use-equals-default, bugprone-unhandled-self-assignment)
    SYM_INLINE Vec3(const Vec3& other) : x(other.x), y(other.y), z(other.z) {}
    SYM_INLINE Vec3& operator=(const Vec3& other) {
        x = other.x;
        y = other.y;
        z = other.z;
        return *this;
    }
    // NOLINTEND(modernize-use-equals-default, bugprone-unhandled-self-assignment)
};

SYM_INLINE Vec3 operator+(const Vec3& a, const Vec3& b) {
    return {a.x + b.x, a.y + b.y, a.z + b.z};
}
SYM_INLINE Vec3 operator-(const Vec3& a, const Vec3& b) {
    return {a.x - b.x, a.y - b.y, a.z - b.z};
}
SYM_INLINE Vec3 operator*(Vec a, const Vec3& b) { return {a * b.x, a * b.y, a * b.z}; }
SYM_INLINE Vec3 operator*(float a, const Vec3& b) { return splat(a) * b; }
SYM_INLINE void operator+=(Vec3& a, const Vec3& b) { a = a + b; }
SYM_INLINE Vec dot(const Vec3& a, const Vec3& b) { return a.x * b.x + a.y * b.y + a.z * b.z; }

// Reads and writes a Vec3 whose components lie `stride` apart.
SYM_INLINE Vec3 load(const Vec* from, Size stride) {
    return {from[0], from[stride], from[2 * stride]};
}
SYM_INLINE void store(Vec* to, Size stride, const Vec3& value) {
    to[0] = value.x;
    to[stride] = value.y;
    to[2 * stride] = value.z;
}

}  // namespace sym
