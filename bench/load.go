package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"strings"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/settings"
)

// citiesLoad is the import that most groups start from.
var citiesLoad = zdb.ImportOptions{
	ID:      "geonameid",
	Indexes: []zdb.Index{{Fields: "name"}, {Fields: "population"}, {Fields: "country_code,population"}},
}

// citiesSQL is the same load for the peers, with the indexes built last as is fastest.
const citiesSQL = `create table cities (geonameid integer primary key, name text, asciiname text, alternatenames text,
  latitude real, longitude real, feature_class text, feature_code text, country_code text, cc2 text,
  admin1_code text, admin2_code text, admin3_code text, admin4_code text,
  population integer, elevation integer, dem integer, timezone text, modification_date text);
begin;
.mode csv
.import %q cities
create index by_name on cities (name);
create index by_population on cities (population);
create index by_country on cities (country_code, population);
commit;
select count(*) from cities;
`

// A loader loads a data set into an empty folder, from its start until it
// is durable and it has closed.
type loader struct {
	load  func(dir string) (rows int64, took time.Duration, err error)
	times []time.Duration
	size  int64
}

// headlessCities is for SQLCipher's shell, which cannot skip a header.
func (b *bench) headlessCities() (string, error) {
	path, err := b.unzipped("cities.csv.gz")
	if err != nil {
		return "", err
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	_, text, _ = bytes.Cut(text, []byte("\n"))
	headless := filepath.Join(b.scratch, "rows.csv")
	return headless, os.WriteFile(headless, text, 0o600)
}

func measureLoad(ctx context.Context, b *bench) error {
	path, err := b.unzipped("cities.csv.gz")
	if err != nil {
		return err
	}
	headless, err := b.headlessCities()
	if err != nil {
		return err
	}
	peer := func(program, preamble string) *loader {
		return &loader{load: func(dir string) (int64, time.Duration, error) {
			output, took, err := runSQL(ctx, program, filepath.Join(dir, "cities.db"), preamble+fmt.Sprintf(citiesSQL, headless))
			rows, _ := strconv.ParseInt(strings.TrimSpace(strings.TrimPrefix(output, "ok")), 10, 64)
			return rows, took, err
		}}
	}
	ours := &loader{load: func(dir string) (int64, time.Duration, error) { return loadEmbedded(ctx, dir, path) }}
	keyed := &loader{load: func(dir string) (int64, time.Duration, error) { return loadEmbedded(ctx, dir, path, noKeyDerivation) }}
	cipher, plain := peer("sqlcipher", "pragma key = 'benchmark';\n"), peer("sqlite3", "")

	if err := b.takeTurns(ours, keyed, cipher, plain); err != nil {
		return err
	}
	took := median(ours.times)
	b.report("zdb", seconds(took), ratio(took, median(cipher.times), "SQLCipher").atMost(1),
		ratio(took, median(plain.times), "SQLite"), megabytes(ours.size).atMost(24))
	b.report("zdb, key derivation aside", seconds(median(keyed.times)), ratio(median(keyed.times), median(plain.times), "SQLite").atMost(1),
		figure{value: float64(keyed.size) / float64(plain.size), decimals: 2, unit: "× its space"}.atMost(0.55))
	b.report("SQLCipher", seconds(median(cipher.times)), megabytes(cipher.size))
	b.report("SQLite, not encrypted", seconds(median(plain.times)), megabytes(plain.size))
	return nil
}

// takeTurns runs the loaders in turn, which spreads a busy machine's noise evenly.
func (b *bench) takeTurns(loaders ...*loader) error {
	var want int64
	for range b.runs {
		for _, l := range loaders {
			rows, err := l.run(b)
			if err != nil {
				return err
			}
			if want = max(want, rows); rows != want {
				return fmt.Errorf("one load has %d rows and another %d", rows, want)
			}
		}
	}
	return nil
}

func (l *loader) run(b *bench) (int64, error) {
	dir, err := b.newFolder()
	if err != nil {
		return 0, err
	}
	rows, took, err := l.load(dir)
	if err != nil {
		return 0, err
	}
	l.times = append(l.times, took)
	l.size, err = folderSize(dir)
	return rows, errors.Join(err, os.RemoveAll(dir))
}

// noKeyDerivation makes scrypt take microseconds.
var noKeyDerivation = settings.Func(func(s *settings.Client) { s.PassphraseCost = 4 })

// loadEmbedded also counts making the account, with its scrypt.
func loadEmbedded(ctx context.Context, dir, path string, options ...zdb.Option) (int64, time.Duration, error) {
	debug.FreeOSMemory() // start as a new process would
	start := time.Now()
	db, err := zdb.Init(ctx, dir, append(options, zdb.Passphrase(passphrase))...)
	if err != nil {
		return 0, 0, err
	}
	rows, err := importFile(ctx, db, "cities", path, citiesLoad)
	err = errors.Join(err, db.Close())
	return rows, time.Since(start), err
}
