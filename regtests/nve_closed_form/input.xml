<simulation verbosity="low">
  <output prefix="simulation">
    <properties stride="1" filename="out">
      [ step, time{femtosecond}, conserved{electronvolt}, potential{electronvolt},
        atom_x(0){angstrom}, atom_x(1){angstrom} ]
    </properties>
  </output>
  <total_steps> 40 </total_steps>
  <prng> <seed> 2718 </seed> </prng>
  <ffsocket name="potential" mode="unix"> <address> potential </address> </ffsocket>
  <ffsocket name="stepper" mode="unix"> <address> stepper </address> </ffsocket>
  <system>
    <initialize nbeads="1">
      <file mode="xyz"> init.xyz </file>
    </initialize>
    <forces> <force forcefield="potential"/> </forces>
    <ensemble>
      <temperature units="kelvin"> 300 </temperature>
    </ensemble>
    <motion mode="symplectic_ml">
      <fixcom> false </fixcom>
      <dynamics mode="nve">
        <timestep units="femtosecond"> 10 </timestep>
      </dynamics>
      <symplectic forcefield="stepper">
        <tolerance> 1e-10 </tolerance>
      </symplectic>
    </motion>
  </system>
</simulation>
