// rate FILE SECONDS SETUP SQL: runs SETUP, then the one statement SQL over and
// over for that long, and prints how many times a second it ran.
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static double now(void) {
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec + t.tv_nsec / 1e9;
}

int main(int argc, char **argv) {
	if (argc != 5) return 2;
	sqlite3 *db;
	sqlite3_stmt *stmt;
	if (sqlite3_open(argv[1], &db) || sqlite3_exec(db, argv[3], NULL, NULL, NULL) ||
		sqlite3_prepare_v2(db, argv[4], -1, &stmt, NULL))
		goto failed;
	double start = now(), seconds = atof(argv[2]), elapsed;
	long runs = 0;
	do {
		while (sqlite3_step(stmt) == SQLITE_ROW) {}
		if (sqlite3_reset(stmt)) goto failed;
		runs++;
	} while ((elapsed = now() - start) < seconds);
	sqlite3_finalize(stmt);
	if (sqlite3_close(db)) goto failed;
	printf("%f\n", runs / elapsed);
	return 0;
failed:
	fprintf(stderr, "%s\n", sqlite3_errmsg(db));
	return 1;
}
