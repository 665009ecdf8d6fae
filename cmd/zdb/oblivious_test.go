package main

import (
	"math/rand/v2"
	"testing"
)

func TestKillOblivious(t *testing.T) {
	t.Parallel()
	s := scene{user{t, t.TempDir()}, rand.New(rand.NewPCG(7, 9)), killAndWait}
	s.output(s.command("init", "--oram"))
	s.killInPuts("puts")
	s.killInImports(1)
	s.shell("check")
}
