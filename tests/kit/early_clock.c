/* Preloaded, it sets a program's wall clock back by $CLOCK_BEHIND seconds, for OpenSSL as for Python. */
#define _GNU_SOURCE
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *now) {
  int result = syscall(SYS_clock_gettime, clock, now);
  if (clock == CLOCK_REALTIME && getenv("CLOCK_BEHIND")) now->tv_sec -= atol(getenv("CLOCK_BEHIND"));
  return result;
}

time_t time(time_t *result) {
  struct timespec now;
  clock_gettime(CLOCK_REALTIME, &now);
  return result ? (*result = now.tv_sec) : now.tv_sec;
}
