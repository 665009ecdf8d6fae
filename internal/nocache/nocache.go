// Package nocache marks the reads of blocks that must pass every cache by, so
// that they reach the node at their full size.
package nocache

import "context"

type key struct{}

// With marks the reads that are made under the context that it returns.
func With(ctx context.Context) context.Context { return context.WithValue(ctx, key{}, true) }

// Is reports whether ctx has the mark.
func Is(ctx context.Context) bool { return ctx.Value(key{}) != nil }
