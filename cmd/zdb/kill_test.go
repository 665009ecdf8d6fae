package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"
)

var killRounds = flag.Int("kills", 3, "how often each victim is killed, in puts and in an import")

// A scene is a user, and who is killed while they write.
type scene struct {
	user
	random *rand.Rand
	// kill ends the client and perhaps the node, which is then started again.
	kill func(client *exec.Cmd)
}

// TestKill ends processes with kill -9 at seeded points. The commands that
// follow are ordinary ones, so nothing may need repair or unlocking.
func TestKill(t *testing.T) {
	t.Parallel()
	buildNode(t)
	rounds := *killRounds
	if testing.Short() {
		rounds = 1
	}
	for seed, victim := range []string{"embedded", "client", "node"} {
		t.Run(victim, func(t *testing.T) {
			t.Parallel()
			s := scene{user{t, t.TempDir()}, rand.New(rand.NewPCG(uint64(seed), 9)), killAndWait}
			if victim != "embedded" {
				s.joinNode(victim == "node")
			}
			for round := range rounds {
				s.killInPuts(fmt.Sprint("puts", round))
			}
			s.killInImports(rounds)
			s.shell("check")
		})
	}
}

func (s *scene) joinNode(killed bool) {
	dir := filepath.Join(s.TempDir(), "node")
	var n *nodeProcess
	start := func() {
		var err error
		if n, err = startNode(dir); err != nil {
			s.Fatal(err)
		}
		s.Cleanup(n.kill)
	}
	start()
	s.output(s.command("init", "--user", "ada", "--join", s.output(exec.Command("zdbnode", "invite", "--dir", dir))))
	if killed {
		s.kill = func(client *exec.Cmd) {
			n.kill()
			killAndWait(client)
			start()
		}
	}
}

// killInPuts commits pairs of documents, large enough for folds to be under way.
func (s *scene) killInPuts(collection string) {
	const commits = 200
	s.shell("index add " + collection + " pair")
	var script strings.Builder
	for pair := range commits {
		filler := make([]uint64, 200)
		for i := range filler {
			filler[i] = s.random.Uint64()
		}
		fmt.Fprintf(&script, `put %s '{"_id": "%[2]d", "pair": %[2]d}' '{"_id": %[2]d, "pair": %[2]d, "filler": "%x"}'`+"\n", collection, pair, filler)
	}
	client := s.command("shell", "--stop-on-error")
	client.Stdin = strings.NewReader(script.String())
	// Unlike StdoutPipe, this pipe can be read to its end after the kill.
	receipts, stdout, err := os.Pipe()
	if err != nil {
		s.Fatal(err)
	}
	defer func() { _ = receipts.Close() }()
	client.Stdout = stdout
	if err := client.Start(); err != nil || stdout.Close() != nil {
		s.Fatal(err)
	}
	lines, killAt := 0, 1+s.random.IntN(commits*3/2)
	for decoder := json.NewDecoder(receipts); decoder.Decode(new(any)) == nil; {
		if lines++; lines == killAt {
			time.Sleep(time.Duration(s.random.IntN(3000)) * time.Microsecond)
			s.kill(client)
		}
	}
	if lines < killAt {
		s.Fatalf("the client ended after %d lines: %v", lines, client.Wait())
	}

	acknowledged := (lines + 1) / 2
	counts := strings.Fields(s.shell(
		fmt.Sprintf("count %s 'pair < %d'", collection, acknowledged),
		fmt.Sprintf("count %s 'filler is null'", collection),
		fmt.Sprintf("count %s 'filler is not null'", collection)))
	if counts[0] != strconv.Itoa(2*acknowledged) || counts[1] != counts[2] {
		s.Errorf("%d pairs were acknowledged; of their documents %s are there, and of all pairs %s first and %s second halves",
			acknowledged, counts[0], counts[1], counts[2])
	}
}

// killInImports spreads its kills over the later part of the time that a whole
// import takes, when it writes.
func (s *scene) killInImports(rounds int) {
	const rows = 10_000
	file := filepath.Join(s.TempDir(), "rows.csv")
	if err := os.WriteFile(file, sampleTable(rows), 0o600); err != nil {
		s.Fatal(err)
	}
	importing := func(collection string) *exec.Cmd {
		return s.command("import", collection, file, "--id", "serial", "--index", "diagnosis")
	}
	start := time.Now()
	s.output(importing("whole"))
	took := time.Since(start)
	for round := range rounds {
		collection := fmt.Sprint("import", round)
		var receipt strings.Builder
		client := importing(collection)
		client.Stdout = &receipt
		if err := client.Start(); err != nil {
			s.Fatal(err)
		}
		time.Sleep(time.Duration(float64(took) * (0.4 + 0.6*(float64(round)+s.random.Float64())/float64(rounds))))
		s.kill(client)

		// The put comes first: the dead import must not keep writers out, nor commit later.
		listed := s.shell("put probe {}", "collection ls")
		whole := strings.Contains(listed, fmt.Sprintf(`{"name":%q,"documents":%d}`, collection, rows))
		if absent := !strings.Contains(listed, strconv.Quote(collection)); !whole && (!absent || receipt.Len() > 0) {
			s.Errorf("%s printed %q, and the database has\n%s", collection, &receipt, listed)
		}
		s.Logf("%s was stored: %v", collection, whole)
	}
}
