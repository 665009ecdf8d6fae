package main

import (
	"bytes"
	"fmt"
	"math"
	"slices"
)

// plotSweeps draws a panel for each link.
func plotSweeps(sweeps []sweep) []byte {
	const panel, width, top, bottom, ticks = 290.0, 220.0, 70.0, 280.0, 4
	var svg bytes.Buffer
	draw := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) }
	text := func(x, y float64, anchor, words string) {
		draw(`<text x="%.1f" y="%.1f" text-anchor="%s">%s</text>`, x, y, anchor, words)
	}
	const title = "Milliseconds for a get with no cache, against the size of a block"
	whole := panel * float64(len(sweeps))
	draw(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %g 330" font-family="sans-serif" font-size="13" role="img">`, whole)
	draw(`<title>%s</title><rect width="%g" height="330" fill="#fff"/>`, title, whole)
	draw(`<g font-size="15">`)
	text(whole/2, 22, "middle", title)
	draw(`</g>`)

	least, most := float64(blockSizes[0]), float64(slices.Max(blockSizes))
	for i, s := range sweeps {
		left := 50 + panel*float64(i)
		step := roundStep(slices.Max(s.measured).Seconds() * 1e3 / ticks)
		x := func(size float64) float64 { return left + width*math.Log(size/least)/math.Log(most/least) }
		y := func(ms float64) float64 { return bottom - (bottom-top)*ms/(ticks*step) }
		text(left+width/2, top-16, "middle", s.String())
		text(left+width/2, bottom+40, "middle", "KiB")
		for tick := range ticks + 1 {
			ms := float64(tick) * step
			draw(`<path d="M%.1f %.1fh%g" stroke="#ddd"/>`, left, y(ms), width)
			text(left-8, y(ms)+4, "end", fmt.Sprint(ms))
		}
		var points string
		for j, size := range blockSizes {
			across, down := x(float64(size)), y(s.measured[j].Seconds()*1e3)
			points += fmt.Sprintf("%.1f,%.1f ", across, down)
			text(across, bottom+20, "middle", fmt.Sprint(size>>10))
			draw(`<circle cx="%.1f" cy="%.1f" r="3.5" fill="#0b62a4"/>`, across, down)
		}
		draw(`<polyline points="%s" fill="none" stroke="#0b62a4" stroke-width="2"/>`, points)
		choice := s.estimate().OptimalBlock()
		draw(`<path d="M%.1f %gV%g" stroke="#c4510a" stroke-width="1.5" stroke-dasharray="5 4"/><g fill="#c4510a">`, x(choice), top, bottom)
		if label := fmt.Sprintf("formula: %.1f", choice/1024); x(choice) > left+width/2+1 {
			text(x(choice)-6, bottom-8, "end", label)
		} else {
			text(x(choice)+6, bottom-8, "start", label)
		}
		draw(`</g>`)
	}
	draw(`</svg>`)
	return svg.Bytes()
}

// roundStep returns the first round number that is not below least.
func roundStep(least float64) float64 {
	for power := 1.0; ; power *= 10 {
		for _, digits := range []float64{10, 15, 20, 25, 50} {
			if digits*power >= least {
				return digits * power
			}
		}
	}
}
