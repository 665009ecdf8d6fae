// Times SQLite's gets and ranges with no driver in between.
//
//	reads DATABASE PRAGMA BATCH < lines of "ID NAME"
//
// It reads everything once to fill the cache. Then it prints, for each batch of
// lines, the nanoseconds of their gets and of their ranges, and the rows found.
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { most = 100000 };
static sqlite3 *db;
static long long ids[most], rows;
static char names[most][256];

static void must(int ok) {
	if (!ok) {
		fprintf(stderr, "%s\n", sqlite3_errmsg(db));
		exit(1);
	}
}

static long long now(void) {
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec * 1000000000LL + t.tv_nsec;
}

// run reads every column of every row, and copies none.
static void run(sqlite3_stmt *s) {
	int status;
	for (; (status = sqlite3_step(s)) == SQLITE_ROW; rows++) {
		for (int i = 0, n = sqlite3_column_count(s); i < n; i++) {
			switch (sqlite3_column_type(s, i)) {
			case SQLITE_INTEGER: sqlite3_column_int64(s, i); break;
			case SQLITE_FLOAT: sqlite3_column_double(s, i); break;
			case SQLITE_TEXT: sqlite3_column_text(s, i); break;
			}
		}
	}
	must(status == SQLITE_DONE);
	sqlite3_reset(s);
}

int main(int argc, char **argv) {
	if (argc != 4) return 2;
	int count = 0, batch = atoi(argv[3]);
	while (count < most && scanf("%lld %255[^\n]", &ids[count], names[count]) == 2) count++;

	sqlite3_stmt *get, *range;
	must(!sqlite3_open_v2(argv[1], &db, SQLITE_OPEN_READWRITE, NULL));
	must(!sqlite3_exec(db, "pragma journal_mode = wal; pragma cache_size = -200000", NULL, NULL, NULL));
	must(!sqlite3_exec(db, argv[2], NULL, NULL, NULL));
	must(!sqlite3_prepare_v2(db, "select * from cities where geonameid = ?", -1, &get, NULL));
	must(!sqlite3_prepare_v2(db, "select * from cities where name >= ? order by name limit 10", -1, &range, NULL));

	for (int warm = 0; warm < 2; warm++) {
		for (int first = 0; first + batch <= count; first += batch) {
			rows = 0;
			long long start = now();
			for (int i = first; i < first + batch; i++) {
				sqlite3_bind_int64(get, 1, ids[i]);
				run(get);
			}
			long long between = now();
			for (int i = first; i < first + batch; i++) {
				sqlite3_bind_text(range, 1, names[i], -1, SQLITE_STATIC);
				run(range);
			}
			if (warm) printf("%lld %lld %lld\n", between - start, now() - between, rows);
		}
	}
	return 0;
}
