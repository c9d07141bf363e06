//! Tells reads from writes on AArch64.
//!
//! A fork marks the child's pages as not yet accessed (`pte_mkold`, in `mm/memory.c`). A processor
//! that cannot set that flag itself, as before Armv8.1, then faults at the first *read* of each
//! page, and `arch/arm64/mm/fault.c` sends that through `do_page_fault` like any other. The sample
//! shows a page that is present, just as for a copy, so only the instruction tells them apart.

/// Whether the A64 `instruction` reads memory and writes none. One that is not known may write.
pub(super) fn only_loads(instruction: u32) -> bool {
    let bits = |high: u32, low: u32| instruction >> low & ((1 << (high - low + 1)) - 1);
    let bit = |number: u32| bits(number, number) == 1;
    let (is_vector, says_load) = (bit(26), bit(22));
    if bits(28, 25) == 0b0010 {
        // SVE: the three groups below the stores.
        return matches!(bits(31, 29), 0b100..=0b110);
    }
    match bits(29, 24) {
        // Exclusive and ordered. With bit 21, all but the exclusive pairs compare and swap.
        0b001000 => says_load && (!bit(21) || bit(31) && !bit(23)),
        // Vector structures.
        0b001100 | 0b001101 => says_load,
        // Relative to the program counter.
        0b011000 | 0b011100 => true,
        // Ordered, with an unscaled offset.
        0b011001 => !bit(21) && bits(11, 10) == 0 && bits(23, 22) != 0,
        // Pairs.
        0b101000 | 0b101001 | 0b101100 | 0b101101 => says_load,
        // The atomics, among which `ldapr` and `ld64b` only load.
        0b111000 if bit(21) && bits(11, 10) == 0 => matches!(bits(15, 12), 0b1100 | 0b1101),
        // With pointer authentication.
        0b111000 if bit(21) && bit(10) => true,
        // One register.
        0b111000 | 0b111001 | 0b111100 | 0b111101 => says_load || !is_vector && bit(23),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loads_are_told_from_all_that_may_write() {
        let loads = [
            (0xf940_0420, "ldr x0, [x1, #8]"),
            (0xb8a2_6820, "ldrsw x0, [x1, x2]"),
            (0x3840_1420, "ldrb w0, [x1], #1"),
            (0x3dc0_0020, "ldr q0, [x1]"),
            (0xa940_0440, "ldp x0, x1, [x2]"),
            (0x5800_0040, "ldr x0, #8"),
            (0xc8df_fc20, "ldar x0, [x1]"),
            (0xc87f_8440, "ldaxp x0, x1, [x2]"),
            (0xf8bf_c020, "ldapr x0, [x1]"),
            (0xd940_0020, "ldapur x0, [x1]"),
            (0xf8a0_0420, "ldrab x0, [x1]"),
            (0x4c40_7020, "ld1 {v0.16b}, [x1]"),
            (0xa400_a020, "ld1b z0.b, p0/z, [x1]"),
        ];
        let others = [
            (0xf900_0420, "str x0, [x1, #8]"),
            (0x3d80_0020, "str q0, [x1]"),
            (0xad00_0440, "stp q0, q1, [x2]"),
            (0xc800_fc41, "stlxr w0, x1, [x2]"),
            (0xd900_0020, "stlur x0, [x1]"),
            (0xf8e0_0041, "ldaddal x0, x1, [x2]"),
            (0xf8e0_8041, "swpal x0, x1, [x2]"),
            (0xc8e0_fc41, "casal x0, x1, [x2]"),
            (0x4860_7c82, "caspa x0, x1, x2, x3, [x4]"),
            (0x4c00_7020, "st1 {v0.16b}, [x1]"),
            (0xe400_e020, "st1b z0.b, p0, [x1]"),
            (0xd960_0820, "stzg x0, [x1]"),
            (0xd50b_7420, "dc zva, x0"),
        ];
        assert_eq!(Vec::from_iter(loads.iter().filter(|it| !only_loads(it.0))), [&(0, ""); 0]);
        assert_eq!(Vec::from_iter(others.iter().filter(|it| only_loads(it.0))), [&(0, ""); 0]);
    }
}
