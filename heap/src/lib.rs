//! A managed heap that can be frozen before a fork.
