package value

import (
	"slices"
	"strings"
)

// Bounds on the work of a suggestion.
const (
	maxKnownFields = 4096
	maxSpelling    = 128 // bytes
)

// NearestField returns the field of these documents that was most likely meant
// by one that they lack: the same but for case, quotes, a few slips, or the objects around it.
func NearestField(missing Path, docs []Object) (nearest Path, ok bool) {
	known := fieldSet{seen: map[string]bool{}}
	for _, doc := range docs {
		known.add(nil, doc.Value())
	}
	names := make([]string, len(missing.Steps))
	for i, step := range missing.Steps {
		names[i] = step.Name
	}
	wanted := NewPath(names...)
	best := 1 + min((len(names[len(names)-1])+1)/3, 3)
	for _, path := range known.paths {
		if path.Heading() == missing.Heading() {
			return path, true
		}
		if d := distance(wanted, path); d < best && !path.Equal(wanted) {
			best = d
			nearest = path
		}
	}
	nearest.Lower = missing.Lower
	return nearest, !nearest.IsZero()
}

// A fieldSet holds distinct paths in the order met.
type fieldSet struct {
	paths []Path
	seen  map[string]bool
}

func (s *fieldSet) add(steps []Step, v Value) {
	for _, item := range v.Items() {
		s.add(steps, item)
	}
	for _, f := range v.Object() {
		path := Path{Steps: append(slices.Clip(steps), Step{Name: f.Name})}
		spelling := path.String()
		if len(s.paths) == maxKnownFields || len(spelling) > maxSpelling {
			continue
		}
		if !s.seen[spelling] {
			s.seen[spelling] = true
			s.paths = append(s.paths, path)
		}
		s.add(path.Steps, f.Value)
	}
}

func distance(wanted, known Path) int {
	a, b := strings.ToLower(wanted.Heading()), strings.ToLower(known.Heading())
	switch {
	case len(a) > maxSpelling:
		return len(a)
	case strings.HasSuffix(b, "."+a), strings.HasSuffix(a, "."+b):
		return 1
	}
	return slips([]rune(a), []rune(b))
}

// slips counts the characters to add, drop, change or swap with a neighbour, to get from a to b.
func slips(a, b []rune) int {
	// costs[i][j] is for the first i characters of a and the first j of b.
	costs := make([][]int, len(a)+1)
	for i := range costs {
		costs[i] = make([]int, len(b)+1)
		for j := range costs[i] {
			switch {
			case i == 0 || j == 0:
				costs[i][j] = i + j
			case a[i-1] == b[j-1]:
				costs[i][j] = costs[i-1][j-1]
			case i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1]:
				costs[i][j] = 1 + min(costs[i-2][j-2], costs[i-1][j], costs[i][j-1])
			default:
				costs[i][j] = 1 + min(costs[i-1][j-1], costs[i-1][j], costs[i][j-1])
			}
		}
	}
	return costs[len(a)][len(b)]
}
