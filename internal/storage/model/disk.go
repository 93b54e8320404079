package model

import (
	"math"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/ballastcache/ballast/internal/text/size"
)

// MaxAge is the oldest disk, in years, that [IBM9LZX] describes.
const MaxAge = 20

// disk is a spinning disk in the manner of Ruemmler and Wilkes.
type disk struct {
	seek, rotation time.Duration // both are means
}

// arm is where a disk's head rests. The bytes addressed so far, span, are taken
// to fill the platters, so that random seeks average the disk's rated time
// however small the data set is.
type arm struct{ offset, span int64 }

const cylinders = 6500

// IBM9LZX returns the disk of the storage-aware caching paper, made age years
// earlier: each year costs a factor of 1.4 in bandwidth, and of 0.9 in seek and
// rotation speed (the paper's Table 2).
func IBM9LZX(age float64) Model {
	name := "ibm9lzx"
	if age != 0 {
		name += "@" + strconv.FormatFloat(age, 'f', -1, 64)
	}
	millisecond := float64(time.Millisecond) / math.Pow(0.9, age)
	return Model{
		Name:      name,
		Channels:  1,
		bandwidth: 20 * size.MiB / math.Pow(1.4, age),
		disk:      &disk{seek: time.Duration(5.3 * millisecond), rotation: time.Duration(3 * millisecond)},
	}
}

// position moves the arm over a request and returns the seek and rotation time.
func (d *disk) position(a *arm, offset, length int64, r *rand.Rand) time.Duration {
	a.span = max(a.span, offset+length, 1)
	perByte := cylinders / float64(a.span)
	distance := math.Abs(math.Floor(float64(offset)*perByte) - math.Floor(float64(a.offset)*perByte))
	a.offset = offset + length
	if distance == 0 {
		return 0
	}
	return time.Duration(float64(d.seek)*seekCurve(distance/cylinders) + 2*float64(d.rotation)*r.Float64())
}

// seekCurve returns the time to cross a fraction of the cylinders, as a multiple
// of the mean seek. The arm accelerates for a quarter of the stroke, then coasts.
func seekCurve(stroke float64) float64 {
	const (
		settle = 0.15
		// The mean of travel between two uniformly random cylinders.
		meanTravel = 541.0 / 960
	)
	travel := 0.25 + stroke
	if stroke < 0.25 {
		travel = math.Sqrt(stroke)
	}
	return settle + (1-settle)*travel/meanTravel
}
