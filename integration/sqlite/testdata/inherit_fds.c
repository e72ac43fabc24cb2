// inherit_fds PID PREFIX copies each descriptor of the process whose path begins with
// PREFIX, as a forked child would inherit it. It prints "ready", and keeps the
// descriptors until its input ends.
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

int main(int argc, char **argv) {
	if (argc != 3) return 2;
	int process = syscall(SYS_pidfd_open, atoi(argv[1]), 0), taken = 0;
	for (int fd = 0; fd < 64; fd++) {
		char link[64], path[4096] = {0};
		snprintf(link, sizeof link, "/proc/%s/fd/%d", argv[1], fd);
		if (readlink(link, path, sizeof path - 1) < 0 || strncmp(path, argv[2], strlen(argv[2])) != 0) continue;
		if (syscall(SYS_pidfd_getfd, process, fd, 0) < 0) {
			perror("pidfd_getfd");
			return 1;
		}
		taken++;
	}
	if (taken == 0) return 1;
	puts("ready");
	fflush(stdout);
	while (getchar() != EOF) {}
	return 0;
}
