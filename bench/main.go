// Command bench measures zdb on real data and prints each figure beside its
// target. docs/performance.md explains the method.
//
//	go run -C bench . -data FOLDER [-only GROUP,...] [-write]
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
)

// A group is one table of measurements, in a file of its own.
type group struct {
	name, title string
	measure     func(context.Context, *bench) error
}

var groups = []group{
	{"load", "The cities load, embedded", measureLoad},
	{"reads", "Reads on the cities", measureReads},
	{"writes", "Writes on the cities", measureWrites},
	{"plans", "Compound queries on the cities, warm", measurePlans},
	{"wordnet", "The WordNet load, embedded", measureWordNet},
	{"ranking", "Ranking on Cranfield", measureRanking},
	{"search", "Search on WordNet, warm", measureSearch},
	{"sharing", "Sharing", measureSharing},
	{"swarm", "The swarm, on the cities", measureSwarm},
	{"oblivious", "Oblivious mode on the cities", measureOblivious},
	{"stash", "The oblivious stash", measureStash},
	{"surnames", "The surname attack", measureSurnames},
	{"crowd", "Many clients and writers", measureCrowd},
	{"space", "Space after overwrites, embedded", measureSpace},
	{"postgres", "Beside PostgreSQL", measureBesidePostgres},
	{"folds", "Folds on the slow link", measureFolds},
	{"cached", "Cached reads, embedded", measureCached},
	{"scale", "Ten times the rows, embedded", measureScale},
	{"aging", "After many commits", measureAging},
	{"blocks", "Block size", measureBlockSizes},
	{"model", "A get by id beside the paper's model", measureModel},
}

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() (err error) {
	var names []string
	for _, g := range groups {
		names = append(names, g.name)
	}
	b := &bench{}
	flag.StringVar(&b.data, "data", "", "the `folder` with cities.csv.gz and the other data sets")
	flag.IntVar(&b.samples, "samples", 41, "how often a query is measured")
	flag.IntVar(&b.runs, "runs", 5, "how often a load is timed")
	only := flag.String("only", strings.Join(names, ","), "the `groups` to measure")
	flag.Parse()
	chosen := strings.Split(*only, ",")
	if b.data == "" || flag.NArg() > 0 || b.samples < 1 || b.runs < 1 {
		flag.Usage()
		return errors.New("name the folder of the data sets with -data")
	}
	for _, name := range chosen {
		if !slices.Contains(names, name) {
			return fmt.Errorf("there is no group %q; the groups are %s", name, strings.Join(names, ", "))
		}
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	if b.scratch, err = os.MkdirTemp("", "zdb-bench-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(b.scratch)) }()

	fmt.Printf("%s, %s/%s, %d cores\n", runtime.Version(), runtime.GOOS, runtime.GOARCH, runtime.NumCPU())
	for _, g := range groups {
		if !slices.Contains(chosen, g.name) {
			continue
		}
		fmt.Printf("\n## %s\n\n", g.title)
		b.table.Reset()
		b.print("| Work | Measured | Target | |\n|---|---|---|---|\n")
		if err := g.measure(ctx, b); err != nil {
			return fmt.Errorf("%s: %w", g.name, err)
		}
		if err := b.writeTable(g.name); err != nil {
			return err
		}
	}
	if len(b.missed) > 0 {
		return fmt.Errorf("targets missed: %s", strings.Join(b.missed, "; "))
	}
	return nil
}
