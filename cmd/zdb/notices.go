package main

import (
	"context"
	"log/slog"
)

// shareNotices is a log that prints only the client's warnings about a share,
// such as that a repair has ended it. The others are about work that is tried again.
type shareNotices struct{ notef func(string, ...any) }

func (shareNotices) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelWarn }
func (n shareNotices) WithAttrs([]slog.Attr) slog.Handler             { return n }
func (n shareNotices) WithGroup(string) slog.Handler                  { return n }

func (n shareNotices) Handle(_ context.Context, r slog.Record) error {
	about := map[string]string{}
	for attr := range r.Attrs {
		about[attr.Key] = attr.Value.String()
	}
	if about["share"] != "" && about["reader"] != "" {
		n.notef("share %s, for %q: %s", about["share"], about["reader"], r.Message)
	}
	return nil
}
