package main

import (
	"iter"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/cli"
	"github.com/zdb/zdb/internal/tabular"
)

// A meter puts a stage of work on the line that every long command has.
type meter struct{ line *cli.Progress }

func (s *session) newMeter() *meter { return &meter{s.progress} }

func (m *meter) show(p zdb.Progress) {
	if p.Database != "" {
		p.Stage += " " + tabular.Printable(p.Database)
	}
	m.line.Show(cli.Step{Stage: p.Stage, Done: p.Done, Total: p.Total, InBytes: p.InBytes})
}

func (m *meter) clear() { m.line.Show(cli.Step{}) }

// during names work that cannot tell how far it has come.
func (s *session) during(stage string, work func() error) error {
	m := s.newMeter()
	m.show(zdb.Progress{Stage: stage})
	defer m.clear()
	return work()
}

// metered counts rows on a meter as they pass.
func metered[T any](m *meter, stage string, rows iter.Seq2[T, error]) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		defer m.clear()
		var done int64
		for row, err := range rows {
			done++
			if m.show(zdb.Progress{Stage: stage, Done: done}); !yield(row, err) {
				return
			}
		}
	}
}
