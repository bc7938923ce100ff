# Worker processes cannot import a package's __main__, so the command lives next door.
from benchmarks.sweep.command import main

main()
