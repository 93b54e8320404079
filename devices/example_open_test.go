package devices_test

import (
	"fmt"
	"log"
	"os"

	"github.com/ballastcache/ballast/devices"
)

// A file is made to behave like a hard disk, and then like a broken one.
func Example() {
	file, err := os.CreateTemp("", "disk")
	if err != nil {
		log.Panic(err)
	}
	defer os.Remove(file.Name())
	defer file.Close()
	fmt.Fprint(file, "hello, disk")

	device, err := devices.Open(file.Name(), devices.Options{ReadOnly: true})
	if err != nil {
		log.Panic(err)
	}
	hdd, err := devices.NewModel("hdd", 1)
	if err != nil {
		log.Panic(err)
	}
	var injector devices.Injector
	device = injector.Wrap(hdd.Wrap(device))
	defer device.Close()

	word := make([]byte, 4)
	_, err = device.ReadAt(word, 7)
	fmt.Println(string(word), err)

	if err := injector.Set(devices.Fault{Errors: 1}, 1, 0); err != nil {
		log.Panic(err)
	}
	_, err = device.ReadAt(word, 7)
	fmt.Println(err)
	// Output:
	// disk <nil>
	// injected fault: input/output error
}
