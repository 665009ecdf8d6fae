package main

import (
	"bytes"
	"fmt"
	"math"
)

type point struct {
	seen  int
	share float64
}

type curve struct {
	label  string
	points []point
}

// paperResult is the estimate of the ZeroDB white paper.
var paperResult = point{1_000_000, 0.10}

// plot draws the share of queries named against the logarithm of those seen.
func plot(curves []curve, blind float64) []byte {
	const left, right, top, bottom = 60.0, 500.0, 40.0, 320.0
	const firstPower, lastPower, percentStep = 2, 6, 2
	most := paperResult.share
	for _, c := range curves {
		for _, p := range c.points {
			most = max(most, p.share)
		}
	}
	topPercent := percentStep * math.Ceil(100*most/percentStep+0.1)
	x := func(seen int) float64 {
		return left + (right-left)*(math.Log10(float64(seen))-firstPower)/(lastPower-firstPower)
	}
	y := func(share float64) float64 { return bottom - (bottom-top)*100*share/topPercent }

	var svg bytes.Buffer
	draw := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) }
	text := func(x, y float64, anchor, words string) {
		draw(`<text x="%.1f" y="%.1f" text-anchor="%s">%s</text>`, x, y, anchor, words)
	}
	rule := func(x1, x2, y float64, style string) { draw(`<path d="M%.1f %.1fH%.1f" %s/>`, x1, y, x2, style) }
	draw(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 720 370" font-family="sans-serif" font-size="13" role="img">`)
	draw(`<title>Share of queries named, against queries seen</title><rect width="720" height="370" fill="#fff"/>`)
	text(left, 22, "start", "Share of new queries that a watching node names")
	text((left+right)/2, 360, "middle", "Queries seen")
	for percent := 0.0; percent <= topPercent; percent += percentStep {
		rule(left, right, y(percent/100), `stroke="#ddd"`)
		text(left-8, y(percent/100)+4, "end", fmt.Sprintf("%.0f%%", percent))
	}
	for i, label := range []string{"100", "1,000", "10,000", "100,000", "1,000,000"} {
		text(x(int(math.Pow10(firstPower+i))), bottom+20, "middle", label)
	}

	row := top
	legend := func(label string) float64 {
		row += 24
		text(right+62, row+4, "start", label)
		return row
	}
	colours := []string{"#d55e00", "#e69f00", "#999999", "#0072b2"}
	for i, c := range curves {
		style := fmt.Sprintf(`fill="none" stroke="%s" stroke-width="2.5"`, colours[i%len(colours)])
		var points bytes.Buffer
		for _, p := range c.points {
			fmt.Fprintf(&points, "%.1f,%.1f ", x(p.seen), y(p.share))
		}
		draw(`<polyline points="%s" %s/>`, bytes.TrimSpace(points.Bytes()), style)
		rule(right+30, right+54, legend(c.label), style)
	}
	const dashed = `stroke="#000" stroke-dasharray="3 4"`
	rule(left, right, y(blind), dashed)
	rule(right+30, right+54, legend("A blind guess"), dashed)
	const dot = `<circle cx="%.1f" cy="%.1f" r="5"/>`
	draw(dot, x(paperResult.seen), y(paperResult.share))
	draw(dot, right+42, legend("The paper's estimate"))
	draw(`</svg>`)
	return svg.Bytes()
}
