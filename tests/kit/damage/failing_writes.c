/* A library for LD_PRELOAD that makes writes below one directory fail, SQLite's too. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static char directory[4096];
static int first, last, error;
int writes;

/* Writes are numbered from 1. Those from `from` to `to` fail with `number`. */
void fail_writes(const char *below, int from, int to, int number) {
    strncpy(directory, below, sizeof directory - 1);
    first = from, last = to, error = number, writes = 0;
}

static int fails(const char *path) {
    if (!*directory || strncmp(path, directory, strlen(directory)))
        return 0;
    int number = __sync_add_and_fetch(&writes, 1);
    if (number < first || number > last)
        return 0;
    errno = error;
    return 1;
}

static int fails_on(int fd) {
    char link[32], path[4096] = "";
    sprintf(link, "/proc/self/fd/%d", fd);
    return *directory && readlink(link, path, sizeof path - 1) > 0 && fails(path);
}

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))
#define WRAP(type, name, parameters, condition, ...) \
    type name parameters { return condition ? -1 : REAL(name)(__VA_ARGS__); }

WRAP(ssize_t, write, (int fd, const void *data, size_t size), fails_on(fd), fd, data, size)
WRAP(ssize_t, pwrite64, (int fd, const void *data, size_t size, off64_t at), fails_on(fd), fd, data, size, at)
WRAP(int, fsync, (int fd), fails_on(fd), fd)
WRAP(int, fdatasync, (int fd), fails_on(fd), fd)
WRAP(int, syncfs, (int fd), fails_on(fd), fd)
WRAP(int, ftruncate64, (int fd, off64_t size), fails_on(fd), fd, size)
WRAP(int, fallocate64, (int fd, int mode, off64_t at, off64_t size), fails_on(fd), fd, mode, at, size)
WRAP(int, truncate64, (const char *path, off64_t size), fails(path), path, size)
WRAP(int, rename, (const char *from, const char *to), fails(to), from, to)
WRAP(int, mkdir, (const char *path, mode_t mode), access(path, F_OK) && fails(path), path, mode)
WRAP(int, rmdir, (const char *path), fails(path), path)
WRAP(int, unlink, (const char *path), fails(path), path)
WRAP(int, unlinkat, (int fd, const char *name, int flags), fails_on(fd), fd, name, flags)

int posix_fallocate64(int fd, off64_t at, off64_t size) {
    return fails_on(fd) ? error : REAL(posix_fallocate64)(fd, at, size);
}

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int mode = va_arg(rest, int);
    va_end(rest);
    return flags & O_CREAT && access(path, F_OK) && fails(path) ? -1 : REAL(open64)(path, flags, mode);
}
