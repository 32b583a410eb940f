//! Parity over GF(2⁸) with the polynomial 0x11d: P is the sum of the columns, and Q the sum of each times 2 to
//! the power of its number.
//!
//! The loops work on short arrays of a fixed size, which the compiler keeps in SIMD registers.

use std::array::from_fn;

const LANE: usize = 64;
type Lane = [u8; LANE];

fn double(value: u8) -> u8 {
    (value << 1) ^ (((value as i8) >> 7) as u8 & 0x1d)
}

fn multiply(a: u8, b: u8) -> u8 {
    (0..8).rev().fold(0, |product, bit| double(product) ^ if b >> bit & 1 == 0 { 0 } else { a })
}

fn power_of_two(exponent: usize) -> u8 {
    (0..exponent).fold(1, |power, _| double(power))
}

fn inverse(value: u8) -> u8 {
    // That is `value` to the power of 254.
    (0..7)
        .fold((1, value), |(product, square), _| {
            let square = multiply(square, square);
            (multiply(product, square), square)
        })
        .0
}

fn combine(into: &mut [u8], other: &[u8], step: impl Fn(u8, u8) -> u8) {
    for (into, other) in into.as_chunks_mut::<LANE>().0.iter_mut().zip(other.as_chunks::<LANE>().0) {
        *into = from_fn(|index| step(into[index], other[index]));
    }
}

pub fn add(into: &mut [u8], other: &[u8]) {
    combine(into, other, |sum, other| sum ^ other);
}

fn scale(block: &mut [u8], factor: u8) {
    for lane in block.as_chunks_mut::<LANE>().0.iter_mut().filter(|_| factor != 1) {
        let mut product: Lane = [0; LANE];
        for bit in (0..=factor.ilog2()).rev() {
            let mask = 0u8.wrapping_sub(factor >> bit & 1);
            product = from_fn(|index| double(product[index]) ^ (lane[index] & mask));
        }
        *lane = product;
    }
}

/// Makes `into` P if `which` is 0, and Q if it is 1. A column that is `None` counts as zeros.
pub fn encode<'a>(which: usize, columns: impl DoubleEndedIterator<Item = Option<&'a [u8]>>, into: &mut [u8]) {
    into.fill(0);
    for column in columns.rev() {
        match (which, column) {
            (0, Some(column)) => add(into, column),
            (0, None) => {}
            (_, Some(column)) => combine(into, column, |sum, column| double(sum) ^ column),
            (_, None) => scale(into, 2),
        }
    }
}

/// Turns what Q differs by without `column` into that column.
pub fn solve_one(column: usize, q: &mut [u8]) {
    scale(q, inverse(power_of_two(column)));
}

/// Turns what P and Q differ by without two columns into the first and the second of them.
pub fn solve_two([first, second]: [usize; 2], p: &mut [u8], q: &mut [u8]) {
    // q / 2^first = D1 + 2^(second - first) D2, and p = D1 + D2.
    solve_one(first, q);
    add(q, p);
    scale(q, inverse(1 ^ multiply(power_of_two(second), inverse(power_of_two(first)))));
    add(p, q);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn q_is_as_the_format_defines_it() {
        let (columns, mut q) = ([[0x01; LANE], [0x80; LANE], [0x53; LANE]], [0; LANE]);
        encode(1, columns.iter().map(|column| Some(&column[..])), &mut q);
        assert_eq!(q, [0x01 ^ 0x1d ^ 0x51; LANE]);
    }

    #[test]
    fn any_two_of_thirty_columns_come_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        let columns: Vec<[u8; 256]> = (0..30).map(|_| from_fn(|_| rng.u8(..))).collect();
        let without = |which, lost: &[usize]| {
            let [mut whole, mut part] = [[0; 256]; 2];
            encode(which, columns.iter().map(|column| Some(&column[..])), &mut whole);
            let rest = columns
                .iter()
                .enumerate()
                .map(|(index, column)| (!lost.contains(&index)).then_some(&column[..]));
            encode(which, rest, &mut part);
            add(&mut part, &whole);
            part
        };
        for first in 0..30 {
            let mut q = without(1, &[first]);
            solve_one(first, &mut q);
            assert_eq!((without(0, &[first]), q), (columns[first], columns[first]));
            for second in (0..30).filter(|second| *second != first) {
                let [mut p, mut q] = [0, 1].map(|which| without(which, &[first, second]));
                solve_two([first, second], &mut p, &mut q);
                assert_eq!((p, q), (columns[first], columns[second]));
            }
        }
    }
}
