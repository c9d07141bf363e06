//! A Rust program whose child copies 256 pages, two calls deep.

use std::hint::black_box;

unsafe extern "C" {
    fn fork() -> i32;
    fn wait(status: *mut i32) -> i32;
    fn getpagesize() -> i32;
}

struct Ledger(Vec<u8>);

impl Ledger {
    #[inline(never)]
    fn stamp(&mut self, page: usize) {
        self.0.iter_mut().skip(page).step_by(page).take(256).for_each(|byte| *byte = 2);
    }
}

#[inline(never)]
fn audit(ledger: &mut Ledger, page: usize) {
    ledger.stamp(page);
    black_box(ledger);
}

fn main() {
    // SAFETY: there is one thread, and `wait` accepts a null pointer.
    unsafe {
        let page = getpagesize() as usize;
        let mut ledger = black_box(Ledger(vec![1; 300 * page]));
        if fork() == 0 {
            audit(&mut ledger, page);
        }
        wait(std::ptr::null_mut());
    }
}
