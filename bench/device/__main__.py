from bench.device.command import main

main()
