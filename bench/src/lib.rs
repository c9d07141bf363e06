//! Load generation, the comparison of modes, and its reports.
