"""Run searches: alone, or as cooperating islands on local processes or MPI ranks."""
