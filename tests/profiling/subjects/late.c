// A library that is loaded after the fork, and unloaded before the exit.

__attribute__((noinline)) static void copy_in_library(volatile char *pages, long count, long size) {
    for (long index = 0; index < count; index++) pages[index * size] = 9;
}

void enter_library(char *pages, long count, long size) { copy_in_library(pages, count, size); }
